"""The walk through the faults, and its sheet."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Literal, NamedTuple

from lambdaloop.config import Config, needs
from lambdaloop.config.problems import suggestion
from lambdaloop.errors import InputError, RunError
from lambdaloop.verify.acceptance.faults import FAULTS
from lambdaloop.verify.acceptance.trial import Inapplicable, Trial, Unmet
from lambdaloop.verify.hil.gateway import Gateway
from lambdaloop.verify.hil.station import Station

TRIES = 3
"""A failure on a rig is tried again if the machine stalled meanwhile, and only then."""


class Row(NamedTuple):
    name: str
    fault: str
    must: str
    result: Literal["pass", "fail", "skipped"]
    found: str


def chosen_faults(names: Sequence[str]) -> list[str]:
    for name in names:
        if name not in FAULTS:
            raise InputError(f'unknown fault "{name}". {suggestion(name, FAULTS)}')
    return [name for name in FAULTS if name in names or not names]


def chosen_loop(config: Config, name: str | None, *, on_a_rig: bool) -> str:
    """Refuses a file that cannot be tried."""
    lent = [each for each, loop in config.loops.items() if loop.dcs_handshake]
    if name is not None and name not in config.loops:
        raise InputError(f'--loop: unknown loop "{name}". {suggestion(name, config.loops)}')
    name = name or next(iter(lent or config.loops))
    if name not in lent:
        cure = "Give it handshake: {target: output}, or choose another with --loop."
        config.refuse([(("loops", name), f"has no handshake for --acceptance to try. {cure}")])
    config.refuse(needs.running(config, write=not on_a_rig, simulate=on_a_rig))
    if not on_a_rig:
        text = "has no handshake, and would be left alone with a killed gateway. Leave it out."
        direct = (each for each in config.loops if each not in lent and not config.feeds(each))
        config.refuse((("loops", each), text) for each in direct)
    return name


@contextmanager
def trial_of(
    station: Station, name: str, gateway: Gateway, instruct: Callable[[str], None] | None = None
) -> Iterator[Trial]:
    """With `instruct`, a person is the operator."""
    with ExitStack() as around:
        trial = Trial(station, name, gateway, around, instruct)
        try:
            yield trial
        finally:
            trial.proxy.restore()
            trial.gateway.stop()  # while the proxy is there to carry its last write


def attempt(trial: Trial, name: str) -> Row:
    title, must, walk = FAULTS[name]
    for tries_left in reversed(range(TRIES if trial.station.is_a_rig else 1)):
        trial.begin()
        try:
            trial.lend()
            return Row(name, title, must, "pass", walk(trial))
        except Inapplicable as why:
            return Row(name, title, must, "skipped", str(why))
        except Unmet as unmet:
            stalled = trial.has_stalled()
            found = f"{unmet}{'; but this machine stalled' * stalled}"
            if not (stalled and tries_left):
                break
        finally:
            trial.proxy.restore()
    return Row(name, title, must, "fail", found)


def walk_through(
    trial: Trial, names: Sequence[str], agrees: Callable[[str], bool] = bool
) -> Iterator[Row]:
    """`agrees` is asked before each fault."""
    if {"second", "killed"} & {*names}:
        trial.spare()  # it takes some seconds to load
    try:
        trial.ready()
    except Unmet as unmet:
        raise RunError(f"{trial.name}: {unmet}.") from None
    for name in names:
        title, must, _ = FAULTS[name]
        yield (
            attempt(trial, name) if agrees(title) else Row(name, title, must, "skipped", "declined")
        )


def accepted(rows: Sequence[Row]) -> bool:
    results = {row.result for row in rows}
    return "pass" in results and "fail" not in results


def summary(rows: Sequence[Row]) -> str:
    passed, failed = (sum(row.result == word for row in rows) for word in ("pass", "fail"))
    counts = f"{passed} passed, {failed} failed, {len(rows) - passed - failed} skipped"
    return f"{'PASSED' if accepted(rows) else 'FAILED'}: {counts}."
