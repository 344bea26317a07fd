"""SIGINT, SIGTERM and SIGHUP, for the commands that run until they are stopped."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Thread
from typing import TypeVar

T = TypeVar("T")

POLL = 0.05
"""Seconds between two looks at the flags."""


@dataclass
class Signals:
    """A handler only sets a flag: it may interrupt anything, a lock's holder too."""

    stop: bool = False
    reload: bool = False

    def unless_stopped(self, prepare: Callable[[], T], *, status: int = 0) -> T:
        """For slow work that leaves nothing behind. Compiling cannot be interrupted, so a stop
        ends the process, with `status`."""
        result: Future[T] = in_background(prepare)
        while not wait([result], POLL).done:
            if self.stop:
                print("Stopped before the first scan.", file=sys.stderr, flush=True)
                os._exit(status)
        return result.result()


def in_background(work: Callable[[], T]) -> Future[T]:
    """In a thread that does not keep the process from ending."""
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    Thread(target=run, daemon=True).start()
    return result


@contextmanager
def catching_signals() -> Iterator[Signals]:
    signals = Signals()
    flags = {"SIGINT": "stop", "SIGTERM": "stop", "SIGHUP": "reload"}
    before = {}
    for name, flag in flags.items():
        if number := getattr(signal, name, None):  # Windows has no SIGHUP
            before[number] = signal.signal(number, lambda *_, f=flag: setattr(signals, f, True))
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
