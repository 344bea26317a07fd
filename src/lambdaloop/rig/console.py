"""An operator's console: reads and writes a file's tags by name, on a rig or on a DCS."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from typing import Self, TypeVar

import numpy as np

from lambdaloop.config import Config
from lambdaloop.config.wiring import handshake_tags
from lambdaloop.errors import InputError, RunError
from lambdaloop.links.opcua.exchange import Exchange, Renumbered
from lambdaloop.links.opcua.session import FAULTS, Session, explain, status_name
from lambdaloop.links.protocol import Point, kind_of
from lambdaloop.rig.tags import BOOLEAN, extra, extras
from lambdaloop.rig.wiring import wired

T = TypeVar("T")
Key = tuple[str | None, str]
"""A loop's name and PV, SP, OUT, a handshake's tag or one of the rig's. None is the rig itself."""


class Unreachable(RunError):
    """For now. The next call connects again."""


class Console:
    """Values are as on the wire: in raw counts, where the file has `raw`. Bad is NaN."""

    def __init__(self, config: Config, endpoint: str | None = None, *, rig: bool = True) -> None:
        config = wired(config)
        assert config.opcua
        self._settings = config.opcua.model_copy(update={"endpoint": endpoint} if endpoint else {})
        found = [*_points(config, rig)]
        self.keys = [key for key, _, _ in found]
        writes = {key: point for key, point, writable in found if writable}
        distinct = {point.tag: point for point in writes.values()}
        position = {tag: i for i, tag in enumerate(distinct)}
        self._positions = {key: position[point.tag] for key, point in writes.items()}
        self._runner, self._session = asyncio.Runner(), Session(self._settings)
        reads = [point for _, point, _ in found]
        self._exchange = Exchange(self._session, reads, [*distinct.values()])
        self._connections, self._is_connected = 0, False

    def read(self) -> dict[Key, float]:
        """All tags, as of one moment unless the server limits the size of a request."""
        values, _ = self._call(self._exchange.read)
        return dict(zip(self.keys, values.tolist(), strict=True))

    def write(self, changes: Mapping[Key, float]) -> None:
        values = np.full(len(self._exchange.statuses), math.nan)
        values[[self._positions[key] for key in changes]] = [*changes.values()]
        self._call(lambda: self._exchange.write(values, ~np.isnan(values)))
        for key in changes:
            if status := self._exchange.statuses[self._positions[key]]:
                name = ".".join(filter(None, key))
                raise RunError(f"The server refused a write to {name} ({status_name(status)}).")

    def _call(self, work: Callable[[], Awaitable[T]]) -> T:
        async def connected() -> T:
            try:
                if not self._is_connected:
                    await self._connect()
                return await work()
            except (Renumbered, *FAULTS) as error:
                self._is_connected = False
                self._session.drop()
                raise Unreachable(f"{self._settings.endpoint}: {explain(error)}") from None

        return self._runner.get_loop().run_until_complete(connected())

    async def _connect(self) -> None:
        await self._session.connect()
        problems = await self._exchange.prepare()
        # What cannot be written is found out by whoever tries.
        if bad := [f"{at}: {text}" for at, text in problems.items() if "not writable" not in text]:
            raise InputError("\n".join(bad[:10]))
        if not self._connections:
            self._exchange.pin_namespaces()
        self._connections, self._is_connected = self._connections + 1, True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._runner, suppress(*FAULTS):
            self._runner.get_loop().run_until_complete(self._session.close())


def _points(config: Config, rig: bool) -> Iterator[tuple[Key, Point, bool]]:
    for name, loop in config.loops.items():
        out = None if loop.dcs_handshake else loop.out.tag
        own = {"PV": loop.pv.tag, "SP": loop.setpoint.tag, "OUT": out}
        for what, tag in (*own.items(), *handshake_tags(loop)):
            if tag:
                point = Point(tag, f"loops.{name}, {what}", kind_of(what))
                yield (name, what), point, what != "PV"
    for owner in (None, *config.signals, *config.loops) if rig else ():
        for what, spec in extras(config, owner).items():
            where = "This server is not a `lambdaloop rig` of this file"
            point = Point(
                str(extra(owner, what)), where, "flag" if spec.type == BOOLEAN else "number"
            )
            yield (owner, what), point, spec.writable
