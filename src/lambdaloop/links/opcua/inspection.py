"""A file against its server: every tag, the link's delay, and the margins with that delay."""

import asyncio
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from lambdaloop.config import Config, needs, tuned
from lambdaloop.config.problems import Finding, Key, dotted
from lambdaloop.config.wiring import all_tags
from lambdaloop.errors import InputError
from lambdaloop.kernel.codes import Quality
from lambdaloop.links.opcua.exchange import Exchange
from lambdaloop.links.opcua.link import TIMED_READS, head_start
from lambdaloop.links.opcua.session import visit
from lambdaloop.links.protocol import Point, kind_of
from lambdaloop.tuning.margins import Margins

_TIMING_SECONDS = 3.0
_PAUSE = 0.03
"""Between timed reads. One that follows another at once is quicker than those of a run."""
_NOTABLE_RISE = 1.05
"""Of Ms, from what the file's own latency gives."""


@dataclass
class Inspection:
    tags: int
    round_trip: float
    """The median, of a read of every tag."""
    latency: float
    """From the server's sampling to its having the output, if a write travels as a read does."""
    errors: list[Finding]
    warnings: list[Finding]
    margins: dict[str, Margins] = field(default_factory=dict)
    """With that latency, for each loop that has a model."""


def inspect_server(config: Config) -> Inspection:
    """Writes nothing. Raises RunError if the server cannot be reached, or refuses us."""
    config.refuse(needs.connection(config))
    found = asyncio.run(_ask(config))
    if found.round_trip + found.latency > config.period:
        message = (
            f"a round trip takes {found.round_trip * 1e3:.3g} ms, so a write and the next read do "
            "not fit between two scans, and only some outputs would be written. "
            f"Make it at least {3 * max(found.round_trip, found.latency):.2g} s."
        )
        found.warnings.append((("period",), message))
    for name in config.loops:
        _judge_margins(config, name, found)
    return found


def _points(config: Config) -> Iterator[tuple[Key, Point, bool]]:
    for key, tag, is_written in all_tags(config):
        if tag:
            yield key, Point(tag, dotted(key), kind_of(key[-1])), is_written


async def _ask(config: Config) -> Inspection:
    assert config.opcua
    points = list(_points(config))
    reads = [point for _, point, _ in points]  # an output is read too, for a start with no step
    writes = [point for _, point, is_written in points if is_written]
    async with visit(config.opcua) as session:
        exchange = Exchange(session, reads, writes)
        problems = await exchange.prepare()
        _, quality = await exchange.read()  # the first also encodes the request
        trips: list[float] = []
        while len(trips) < TIMED_READS and sum(trips) < _TIMING_SECONDS:
            await asyncio.sleep(min(config.period, _PAUSE))
            sent = time.perf_counter()
            await exchange.read()
            trips.append(time.perf_counter() - sent)
    errors, warnings = [], []
    for (key, point, _), code in zip(points, quality.tolist(), strict=True):
        if point.where in problems:
            errors.append((key, problems[point.where]))
        elif code != Quality.GOOD:
            now = Quality(code).name.lower().replace("_", " ")
            warnings.append(
                (key, f'the quality of "{point.tag}" is now "{now}". Check its source.')
            )
    latency = float(f"{head_start(trips, config.period):.2g}")
    return Inspection(len(points), statistics.median(trips), latency, errors, warnings)


def _judge_margins(config: Config, name: str, found: Inspection) -> None:
    try:
        planned = tuned.running_margins(config, name)
        margins = tuned.running_margins(config, name, latency=found.latency)
    except InputError:  # the file's own check says why; or its inner loop is reported here
        return
    if not (planned and margins):
        return
    found.margins[name] = margins
    if margins.ms <= _NOTABLE_RISE * planned.ms:
        return
    innermost = name
    while innermost in config.inner_of:
        innermost = config.inner_of[innermost]
    effect = f"Ms is {margins.ms:.2f}, not {planned.ms:.2f}" if margins.stable else "it is unstable"
    message = (
        f"with the link's latency {effect}. Set tuning.latency: {found.latency:g} in {innermost}, "
        f"and run: lambdaloop tune {config.file} --save"
    )
    (found.warnings if margins.stable else found.errors).append((("loops", name), message))
