"""Which columns hold the output, the measurement and their times."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise

from lambdaloop.errors import InputError
from lambdaloop.identify.cells import Kind, kind_of, plain
from lambdaloop.identify.table import Column, Table, is_time_name
from lambdaloop.identify.timeline import named_unit, words

_ROLES = {
    "pv": r"\b(pv|meas|measurement|istwert|process (value|variable))$|^(y$|pv\b|measured)",
    "out": r"\b(out|op|cv|co|mv|output|stellwert|stellgrö(ß|ss)e)$|^u$|^valve$",
    "sp": r"\b(sp|sv|setpoint|set point|sollwert|id|index|mode|no|row)\b|^$",
}
_TAG = re.compile(r"(tag|var|variable|point|item|signal)? ?(name|id|path)?")
_VALUE = re.compile(r"(\w+ )?(value|val|wert|valeur|valor)|y")
_QUALITY = re.compile(r"\b(quality|validity|status|qualität)\b")

Clock = tuple[Column, ...]
"""The columns that make up one time: a date, a time of day and milliseconds, or fewer."""


@dataclass(frozen=True)
class Signal:
    """In a file with one row for each tag, `tags` is the column in which to look for `name`."""

    name: str
    values: Column
    clock: Clock
    quality: Column | None
    tags: Column | None = None

    def __str__(self) -> str:
        return f'the tag "{self.name}"' if self.tags else str(self.values)


def phrase(name: str) -> str:
    return " ".join(words(_without_unit(name)))


def _without_unit(name: str) -> str:
    """And without the word that only sets a tag's values apart from its times."""
    return re.sub(r"\s*[(\[][^)\]]*[)\]]\s*$|(?<!process)(?<!Process) ValueY?$", "", name)


def matching(asked: str, names: Sequence[Iterable[str]]) -> list[int]:
    """Which have the name: exactly, or else but for case and spaces, or else but for a unit."""

    def loosely(name: str) -> str:
        return re.sub(r"[\s_]+", " ", plain(name).lstrip("#% ").casefold())

    for form in (plain, loosely, lambda name: loosely(_without_unit(name))):
        wanted = plain(asked) if form is plain else loosely(asked)
        if found := [i for i, each in enumerate(names) if wanted in map(form, filter(None, each))]:
            return found
    return []


def choose(
    asked: dict[str, str | None],
    names: Sequence[Sequence[str]],
    labels: Sequence[str],
    what: str,
    settled: dict[str, int],
) -> dict[str, int]:
    """The place of "pv" and of "out" among `names`: as asked, or by a name that is plain."""
    listing = f"The {what}s are {', '.join(labels[:30])}{', ...' * (len(labels) > 30)}."
    chosen = dict(settled)
    for role, name in asked.items():
        if name is not None and role not in chosen:
            found = matching(name, names)
            if len(found) > 1:
                places = " and ".join(labels[i] for i in found)
                raise InputError(f'"{name}" names {places}. Give --{role}-column a number.')
            if not found:
                close = get_close_matches(name, [each[0] for each in names], 1)
                hint = f'Did you mean "{close[0]}"? ' if close else ""
                raise InputError(f'no {what} of values is called "{name}". {hint}{listing}')
            chosen[role] = found[0]
    phrases = [phrase(each[0]) for each in names]
    for role in [role for role in asked if role not in chosen]:
        free = [i for i in range(len(names)) if i not in chosen.values()]
        found = [i for i in free if re.search(_ROLES[role], phrases[i])]
        # Beside an "input", the "output" is the process's and not the controller's.
        if any("input" in each.split() for each in phrases):
            found = [i for i in found if "output" not in phrases[i]]
        if len(found) == 1:
            chosen[role] = found[0]
    for role in [role for role in asked if role not in chosen]:
        free = [i for i in range(len(names)) if i not in chosen.values()]
        if len(chosen) == 1 == len(free) and not re.search(_ROLES["sp"], phrases[free[0]]):
            chosen[role] = free[0]
    if missing := [f"--{role}-column" for role in asked if role not in chosen]:
        options = " and ".join(missing)
        raise InputError(f"it is not plain which {what} is which. Give {options}. {listing}")
    return chosen


def find_clocks(table: Table) -> list[Clock]:
    """Every time in the file, from left to right."""
    units = [_part_of_day(column) for column in table.columns]
    for i in range(len(units)):
        if units[i : i + 2] == [3600, 60]:
            return [tuple(table.columns[i : i + 2 + (units[i + 2 : i + 3] == [1])])]
    clocks: list[Clock] = []
    for column in table.columns:
        last = clocks[-1] if clocks and clocks[-1][-1].index == column.index - 1 else ()
        if column.kind is Kind.STAMP:
            parts = (last[0], column) if len(last) == 1 and last[0].kind is Kind.STAMP else ()
            if parts and sum(p.has_date for p in parts) == 1 and not all(map(_has_time, parts)):
                clocks[-1] = parts
            else:
                clocks.append((column,))
        elif last and last[0].kind is Kind.STAMP and _is_milliseconds(column):
            clocks[-1] = (*last, column)
        elif column.kind is Kind.NUMBER and _is_elapsed(column):
            clocks.append((column,))
    # Neither the start of a batch nor a pump's running time is when a row was taken.
    clocks = [
        c for c in clocks if any(len(set(part.sample)) > 1 or len(part.sample) < 5 for part in c)
    ] or clocks
    plainly = [clock for clock in clocks if not _times_something_else(clock[0], table)]
    return plainly or clocks


def _part_of_day(column: Column) -> float | None:
    """The unit of a column that may be the hours, the minutes or the seconds of a clock."""
    name, values = words(column.name), sample_numbers(column)
    unit = named_unit(column.name) if len(name) == 1 and values and max(values) < 60 else None
    return unit if unit == 1 or all(value.is_integer() for value in values) else None


def _times_something_else(column: Column, table: Table) -> bool:
    """Its name has more than words of time, and they are not those of a tag beside it."""
    rest = {word for word in words(column.name) if not (is_time_name(word) or named_unit(word))}
    beside = (c for c in table.columns if abs(c.index - column.index) == 1)
    named = any(rest & set(words(c.name)) for c in beside)
    return column.kind is Kind.NUMBER and bool(rest) and not named


def _has_time(column: Column) -> bool:
    return column.has_clock and not all("00:00:00" in cell for cell in column.sample)


def _is_milliseconds(column: Column) -> bool:
    named = phrase(column.name) == "millitm" or named_unit(column.name) == 1e-3
    return named and all(cell.isdigit() and len(cell) < 4 for cell in column.sample)


def _is_elapsed(column: Column) -> bool:
    name = words(_without_unit(column.name))
    named = is_time_name(column.name) or (len(name) == 1 and named_unit(name[0]))
    # T1 is a temperature, however steadily it rises; and so is T in °C.
    if "t" in name and name != ["t", "stamp"]:
        named = named_unit(column.title) or column.name == "t"
    return bool(named) and _runs_one_way(column)


def sample_numbers(column: Column) -> list[float]:
    found = (re.match(r"[+-]?[\d.]+(e[+-]?\d+)?", c.replace(",", "."), re.I) for c in column.sample)
    return [float(each[0]) for each in found if each and each[0].count(".") < 2 and each[0] != "."]


def _runs_one_way(column: Column) -> bool:
    steps = [b - a for a, b in pairwise(sample_numbers(column)) if a != b]
    rising = sum(step > 0 for step in steps)
    return bool(steps) and not 0.1 < rising / len(steps) < 0.9


def by_number(table: Table, asked: str | None) -> Column | None:
    """The column that a number from 1 stands for, unless a column has that very name."""
    if (
        asked is None
        or not asked.strip().isdecimal()
        or any(c.name == asked for c in table.columns)
    ):
        return None
    if not 1 <= int(asked) <= len(table.columns):
        raise InputError(f"it has no column {asked}: they count from 1 to {len(table.columns)}.")
    return table.columns[int(asked) - 1]


def asked_clocks(table: Table, asked: Sequence[str], found: list[Clock]) -> list[Clock]:
    columns: list[Column] = []
    for name in asked:
        numbered = by_number(table, name)
        places = (
            [numbered.index] if numbered else matching(name, [c.headings for c in table.columns])
        )
        if not places:
            listing = ", ".join(map(str, table.columns[:30]))
            raise InputError(f'no column is called "{name}". The columns are {listing}.')
        columns += [table.columns[i] for i in places if table.columns[i] not in columns]
    clocks: list[Clock] = []
    dates = [column for column in columns if column.has_date and not _has_time(column)]
    times = [column for column in columns if column.has_clock and not column.has_date]
    if len(columns) == 2 and len(dates) == len(times) == 1:
        found = [*found, (dates[0], times[0])]
        found = [clock for clock in found if set(columns) <= set(clock)]
    for column in sorted(columns, key=lambda column: column.index):
        if column.kind not in (Kind.NUMBER, Kind.STAMP):
            example = f', such as "{column.sample[0]}"' if column.sample else ""
            raise InputError(f"{column} holds no times that can be read{example}. Give --period.")
        clock = next((clock for clock in found if column in clock), (column,))
        clocks += [clock] * (clock not in clocks)
    return clocks


def clock_of(values: Column, clocks: list[Clock], table: Table) -> Clock:
    """Where each tag has its own time, that is the nearest on the side where the file puts it."""
    timed = {column for clock in clocks for column in clock}
    if values in timed:
        raise InputError(f"{values} holds times, and not an output or a measurement.")
    signals = [c.index for c in table.columns if c.kind is Kind.NUMBER and c not in timed]

    def shared(a: int, b: int) -> bool:
        return not any(min(a, b) < index < max(a, b) for index in signals)

    if len({clock[0].kind for clock in clocks}) > 1:
        clocks = [clock for clock in clocks if clock[0].kind is Kind.STAMP]
    clocks = [clock for clock in clocks if not _is_packed_date(clock[0])] or clocks
    before = [clock for clock in clocks if clock[0].index < values.index]
    after = [clock for clock in clocks if clock[0].index > values.index]
    time_follows = (
        bool(signals) and clocks[-1][0].index > max(signals) and clocks[0][0].index > min(signals)
    )
    nearest = after[0] if after and (time_follows or not before) else before[-1]
    return next(clock for clock in clocks if shared(clock[0].index, nearest[0].index))


def _is_packed_date(column: Column) -> bool:
    return all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell) for cell in column.sample)


def leading_time(table: Table, signals: Iterable[Column]) -> Clock | None:
    """With no header, a first column that only rises is the time, unless it merely counts rows."""
    first = table.columns[0]
    steps = {b - a for a, b in pairwise(sample_numbers(first))}
    if table.header or first in signals or not _runs_one_way(first) or steps <= {1, -1}:
        return None
    return (first,)


def check_header(table: Table) -> list[str]:
    """Names are trusted only if they can be seen to stand over their columns. Gives notes."""
    names = max((column.index + 1 for column in table.columns if column.name), default=0)
    if names in (0, table.width):
        return []
    sizes = f"the header has {names} names and the rows have {table.width} cells"
    first, second = table.columns[:2]
    points = any("." in cell for c in table.columns if c.kind is Kind.NUMBER for cell in c.sample)
    if names < table.width and table.source.separator == "," and not points:
        raise InputError(
            f"{sizes}, as when decimal commas meet commas between cells. Export with "
            "semicolons; or, if the cells are right, give the columns by number."
        )
    # Some programs write row numbers or labels with no name above them.
    rising = sample_numbers(second)
    time_is_second = second.kind is Kind.STAMP or rising == sorted(set(rising))
    labelled = time_is_second if _is_elapsed(first) else not is_time_name(first.name)
    if table.source.separator == " " or (names == table.width - 1 and labelled):
        raise InputError(f"{sizes}, so names may be misplaced. Give the columns by number.")
    return [f"Matched names from the left: {sizes}."]


def find_columns(
    table: Table, asked: dict[str, str | None], timed: set[Column]
) -> dict[str, Column]:
    """The column of each role, in a file with one column for each tag."""
    numbered = {role: by_number(table, name) for role, name in asked.items()}
    # A column may be empty or bad in all the first rows, and still be the one asked for.
    headings = [column.headings for column in table.columns]
    named = {i for name in asked.values() if name for i in matching(name, headings)}
    offered = [
        column
        for column in table.columns
        if (column.kind is Kind.NUMBER and column not in timed)
        or (column.kind is not Kind.STAMP and column.index in named)
        or column in numbered.values()
    ]
    settled = {role: offered.index(column) for role, column in numbered.items() if column}
    names, labels = [column.headings for column in offered], [str(column) for column in offered]
    places = choose(asked, names, labels, "column", settled)
    if places["out"] == places["pv"]:
        raise InputError(f"the output and the measurement are both {labels[places['pv']]}.")
    return {role: offered[places[role]] for role in asked}


def tag_columns(
    table: Table, asked: Iterable[str | None], timed: set[Column]
) -> tuple[Column, Column] | None:
    """The columns of tag names and of values, if the file has one row for each tag."""
    asked = [name for name in asked if name is not None]
    if asked and all(matching(name, [c.headings for c in table.columns]) for name in asked):
        return None
    numeric = [c for c in table.columns if c.kind is Kind.NUMBER and c not in timed]
    numeric = [c for c in numeric if not _QUALITY.search(phrase(c.name))]
    numeric = [c for c in numeric if phrase(c.name) == "value"] or numeric
    for column in table.columns:
        names = [[name] for name in set(column.sample)]
        holds = any(matching(name, names) for name in asked if kind_of(name) is Kind.TEXT)
        titled = column.name and phrase(column.name) and _TAG.fullmatch(phrase(column.name))
        values = [c for c in numeric if _VALUE.fullmatch(phrase(c.name))] or numeric
        values = [c for c in values if c is not column]
        if numbers_tags(column, asked) or (
            column.kind is Kind.TEXT and (holds or (titled and len(values) == 1))
        ):
            if len(values) != 1:
                raise InputError(
                    f"{column} names the tags, but it is not plain which column has their values. "
                    'Call that one "Value".'
                )
            return column, values[0]
    return None


def numbers_tags(column: Column, asked: Iterable[str | None]) -> bool:
    """A database may know its tags by number: then those numbers are what was asked for."""
    titled = re.fullmatch(r"(tag|point|var) ?(id|index)", phrase(column.name))
    return bool(titled) and all(name in column.sample for name in asked)


def quality_of(values: Column, table: Table, anywhere: bool) -> Column | None:
    """The column beside `values` that says whether each is good."""
    near = table.columns if anywhere else table.columns[values.index + 1 : values.index + 2]
    return next((c for c in near if _QUALITY.search(phrase(c.name)) and c.sample), None)
