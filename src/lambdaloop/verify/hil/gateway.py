"""A runtime that this process starts, and can give any event or fault."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from lambdaloop.config import Config
from lambdaloop.rig.children import Child
from lambdaloop.runtime.commands import Command


class Gateway(Child):
    PROGRAM = ("-m", "lambdaloop.verify.hil.puppet")

    def __init__(self, config: Config, cancelled: Callable[[], bool] = bool) -> None:
        super().__init__(config.file)
        self._cancelled = cancelled

    def ask(self, order: str, *arguments: object) -> Any:
        """Calls this method of `Puppet`."""
        assert self.process.stdin
        with suppress(OSError, ValueError):  # it has ended, and `next_line` says why
            print(json.dumps([order, arguments], default=int), file=self.process.stdin, flush=True)
        return json.loads(self.next_line(self._cancelled))

    def post(self, commands: Iterable[Command]) -> None:
        if batch := [*commands]:
            self.ask("post", batch)
