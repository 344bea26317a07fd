"""A rig, or any other lambdaloop command, as a child process."""

import os
import re
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Semaphore, Thread
from typing import IO, Self

from lambdaloop.errors import InputError, RunError

_PATIENCE = 10.0
"""Seconds for a clean stop."""

# A child stops cleanly when its input closes: so on Windows too, and when the parent is killed.
_ON_A_LIFELINE = """
import os, runpy, signal, threading
def hold_on():
    os.read(0, 1)
    signal.raise_signal(signal.SIGTERM)
threading.Thread(target=hold_on, daemon=True).start()
runpy.run_module("lambdaloop", run_name="__main__")
"""


class Child:
    """It is gone when the `with` block ends. Ctrl-C reaches the parent alone, which stops it."""

    PROGRAM = ("-c", _ON_A_LIFELINE)

    def __init__(self, *arguments: object, environment: Mapping[str, str] | None = None) -> None:
        self.printed: deque[str] = deque(maxlen=1_000_000)
        self._news = Semaphore(0)
        self.log: deque[str] = deque(maxlen=10_000)
        self.process = subprocess.Popen(
            [sys.executable, "-P", *self.PROGRAM, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env={**os.environ, "PYTHONIOENCODING": "utf-8", **(environment or {})},
            process_group=0 if os.name == "posix" else None,
        )
        streams = [
            (self.process.stdout, self.printed, self._news.release),
            (self.process.stderr, self.log, bool),
        ]
        self._readers = [Thread(target=_keep, args=each, daemon=True) for each in streams]
        for reader in self._readers:
            reader.start()

    def check(self) -> None:
        """Raise what it said, if it has ended."""
        if (status := self.process.poll()) is not None:
            self.stop()
            said = "\n".join([*self.log][-20:]) or f"A child process ended with status {status}."
            raise InputError(said) if status == 2 else RunError(said)

    def next_line(self, cancelled: Callable[[], bool] = bool) -> str:
        """Takes it from `printed`, however long it is in coming."""
        while not self._news.acquire(timeout=0.05):
            self.check()
            if cancelled():
                raise RunError("Stopped.")
        return self.printed.popleft()

    def stop(self) -> int:
        """Cleanly if it will. Gives its exit status."""
        self._let_go()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(_PATIENCE)
        return self.kill()

    def kill(self) -> int:
        self.process.kill()
        self._let_go()
        for reader in self._readers:
            reader.join()
        return self.process.wait()

    def _let_go(self) -> None:
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def _keep(stream: IO[str], lines: deque[str], tell: Callable[[], object]) -> None:
    with stream:
        for line in stream:
            lines.append(line.rstrip("\n"))
            tell()


class RigProcess(Child):
    def __init__(self, path: Path | str, *options: object, port: int | None = None) -> None:
        super().__init__("rig", path, *options, *(() if port is None else ("--port", port)))
        self.endpoint, self.port = "", 0

    def wait_until_serving(self, cancelled: Callable[[], bool] = bool) -> None:
        found = re.search(r"opc\.tcp://\S+?:(\d+)(/\S*)?(?=\s)", self.next_line(cancelled))
        assert found
        self.endpoint, self.port = found[0], int(found[1])


@contextmanager
def running_rig(
    path: Path | str,
    *options: object,
    port: int | None = None,
    cancelled: Callable[[], bool] = bool,
) -> Iterator[RigProcess]:
    """`lambdaloop rig`, once it serves: on the file's port, or with 0 on a free one."""
    with RigProcess(path, *options, port=port) as rig:
        rig.wait_until_serving(cancelled)
        yield rig
