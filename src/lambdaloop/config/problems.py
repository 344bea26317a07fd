"""What is wrong with a file, and where."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple

from lambdaloop.errors import InputError

Key = tuple[str | int, ...]
"""The way from the top of the file to a value, such as ("loops", "TIC101", "pid", "ti")."""

Finding = tuple[Key, str]


class Problem(NamedTuple):
    file: str
    line: int
    key: Key
    message: str

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}:" if self.line else f"{self.file}:"
        text = (
            f"{place} {dotted(self.key)}: {self.message}" if self.key else f"{place} {self.message}"
        )
        return printable(text)


class ConfigError(InputError):
    """All the problems of one file, a line each."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = sorted(dict.fromkeys(problems), key=lambda problem: problem.line)
        super().__init__("\n".join(map(str, self.problems)))


def dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]


def printable(text: str) -> str:
    """Control characters spelt out, so that a name cannot forge a line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The sentence that follows `unknown ...`."""
    by_lower = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower()[:80], by_lower, n=1):
        return f'Did you mean "{by_lower[close[0]]}"?'
    listed = list(by_lower.values())
    if not listed:
        return "There are none."
    return f"Choose from: {', '.join(listed[:24])}{', ...' if listed[24:] else ''}."
