"""An operator's console: reads and writes a file's tags by name, on a rig or on a DCS."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from lambdaloop.config import Config
from lambdaloop.config.wiring import GATEWAY_TAGS
from lambdaloop.errors import InputError, RunError
from lambdaloop.kernel.image import INPUT
from lambdaloop.links import points
from lambdaloop.links.layout import Layout
from lambdaloop.links.opcua.exchange import Exchange, Renumbered
from lambdaloop.links.opcua.session import FAULTS, Session, explain, status_name
from lambdaloop.links.points import Channel, Channels
from lambdaloop.links.protocol import Kind, Point
from lambdaloop.rig.tags import BOOLEAN, extra, extras
from lambdaloop.rig.wiring import reached_at

T = TypeVar("T")
Key = tuple[str | None, str]
"""A loop's name and PV, SP, OUT, a handshake's tag or one of the rig's. None is the rig itself."""


class Unreachable(RunError):
    """For now. The next call connects again."""


class Console:
    """Values are in engineering units, and NaN where they are Bad or not finite."""

    def __init__(
        self,
        config: Config,
        endpoint: str | None = None,
        *,
        rig: bool = True,
        reading: Callable[[Key], bool] = bool,
    ) -> None:
        config = reached_at(config, endpoint)
        assert config.opcua
        self._settings, found = config.opcua, dict(_channels(config, rig))
        self.keys = [*filter(reading, found)]
        self._reads = Channels((found[key] for key in self.keys), INPUT)
        written = {key: found[key] for key in found if _is_written(config, key)}
        distinct = {channel.point.tag: channel for channel in written.values()}
        position = {tag: i for i, tag in enumerate(distinct)}
        self._positions = {key: position[channel.point.tag] for key, channel in written.items()}
        self._writes = Channels(distinct.values(), INPUT)
        self._runner, self._session = asyncio.Runner(), Session(self._settings)
        self._exchange = Exchange(self._session, self._reads.points, self._writes.points)
        self._has_connected, self._good_until = False, -math.inf

    def read(self) -> dict[Key, float]:
        """As of one moment, unless the server limits the size of a request."""
        return dict(zip(self.keys, self.read_array().tolist(), strict=True))

    def read_array(self) -> NDArray[np.float64]:
        """In the order of `keys`."""
        return self._reads.from_raw(self._call(self._exchange.read)[0])

    def write(self, changes: Mapping[Key, float]) -> None:
        values = np.full(len(self._writes.all), math.nan)
        values[[self._positions[key] for key in changes]] = [*changes.values()]
        self._call(lambda: self._exchange.write(self._writes.to_raw(values), ~np.isnan(values)))
        for key in changes:
            if status := self._exchange.statuses[self._positions[key]]:
                name = ".".join(filter(None, key))
                raise RunError(f"The server refused a write to {name} ({status_name(status)}).")

    def _call(self, work: Callable[[], Awaitable[T]]) -> T:
        async def connected() -> T:
            try:
                # Between calls nothing keeps the session alive.
                if time.monotonic() > self._good_until:
                    await self._connect()
                self._good_until = time.monotonic() + self._session.timeout / 2
                return await work()
            except (Renumbered, *FAULTS) as error:
                self._good_until = -math.inf
                self._session.drop()
                raise Unreachable(f"{self._settings.endpoint}: {explain(error)}") from None

        return self._runner.get_loop().run_until_complete(connected())

    async def _connect(self) -> None:
        await self._session.connect()
        problems = await self._exchange.prepare()
        # What cannot be written is found out by whoever tries.
        if bad := [f"{at}: {text}" for at, text in problems.items() if "not writable" not in text]:
            raise InputError("\n".join(bad[:10]))
        if not self._has_connected:
            self._exchange.pin_namespaces()
        self._has_connected = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._runner, suppress(*FAULTS):
            self._runner.get_loop().run_until_complete(self._session.close())


def _channels(config: Config, rig: bool) -> Iterator[tuple[Key, Channel]]:
    layout = Layout(config)
    for channel in (*points.reads(config, layout), *points.writes(config, layout)):
        slot, what = layout.slots[channel.lane], channel.field.upper()
        if slot.branch is None and slot.name in config.loops:
            is_out = channel.point.where.endswith(".out.tag")
            yield (slot.name, "OUT" if is_out else what), channel._replace(field="pv")
    for owner in (None, *config.signals, *config.loops) if rig else ():
        for what, spec in extras(config, owner).items():
            where = "This server is not a `lambdaloop rig` of this file"
            kind: Kind = "flag" if spec.type == BOOLEAN else "number"
            yield (owner, what), Channel(Point(str(extra(owner, what)), where, kind), 0, "pv")


def _is_written(config: Config, key: Key) -> bool:
    if spec := extras(config, key[0]).get(key[1]):
        return spec.writable
    return key[1] in ("SP", "OUT", "REQUEST", *GATEWAY_TAGS)
