"""What a rig serves: each tag's name and type, and the field of the simulation behind it."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from lambdaloop.config import Config
from lambdaloop.config.tags import Tag, parse_tag
from lambdaloop.config.wiring import GATEWAY_TAGS
from lambdaloop.links import points
from lambdaloop.links.layout import Layout
from lambdaloop.links.simulated import Plants

NAMESPACE = "urn:lambdaloop:rig"
"""Of the tags that no real plant has: the load, the faults and the rig's clock."""

BOOLEAN, INT16, INT32, FLOAT, DOUBLE = 1, 4, 6, 10, 11
"""OPC UA's numbers for these types."""

Table = Literal["head", "rig", "plants", "faults", "dcs"]


class Extra(NamedTuple):
    table: Table
    field: str
    type: int = DOUBLE
    writable: bool = True


OF_THE_RIG = {
    "TIME": Extra("rig", "time", writable=False),
    "LOST_TIME": Extra("rig", "lost_time", writable=False),
    "STRAY_WRITES": Extra("rig", "stray_writes", INT32, writable=False),
    "PAUSED": Extra("head", "paused", BOOLEAN),
    "RESET": Extra("rig", "reset", BOOLEAN),
    "RESTART": Extra("rig", "restart", BOOLEAN),
    "CLOCK_ERROR": Extra("rig", "clock_error"),
}
OF_A_SIGNAL = {
    "TRUE_PV": Extra("plants", "start_pv"),
    "SENSOR": Extra("plants", "sensor_fault", INT16),
}
OF_A_LOOP = OF_A_SIGNAL | {
    "TRUE_PV": Extra("plants", "value", writable=False),
    "READING": Extra("plants", "reading", writable=False),
    "SETPOINT": Extra("plants", "sp_tag"),
    "OUTPUT": Extra("plants", "applied", writable=False),
    "POSITION": Extra("plants", "position", writable=False),
    "LOAD": Extra("plants", "load"),
    "REFUSE": Extra("faults", "refuse", BOOLEAN),
    "DROP": Extra("faults", "drop", BOOLEAN),
}
OF_A_DCS = {
    "OUTPUT": Extra("dcs", "applied", writable=False),
    "LOCAL_AUTO": Extra("dcs", "local_auto", BOOLEAN),
    "LOCAL_SP": Extra("dcs", "local_sp"),
    "MOVE_TO": Extra("dcs", "move_to"),
    "INTERLOCK": Extra("dcs", "interlock", BOOLEAN),
    "TRIP_TO": Extra("dcs", "trip_to"),
    "FROZEN": Extra("dcs", "frozen", BOOLEAN),
    "WATCHDOG": Extra("dcs", "watchdog", BOOLEAN),
    "LOW": Extra("dcs", "low"),
    "HIGH": Extra("dcs", "high"),
    "REACH_LOW": Extra("dcs", "reach_low"),
    "REACH_HIGH": Extra("dcs", "reach_high"),
    "SET_BEAT": Extra("dcs", "dcs_beat", INT16),
    "SET_INIT_ID": Extra("dcs", "init_id", INT16),
}

_IN_THE_PLANT = {"pv": "reading", "sp": "sp_tag", "applied": "applied"}
_WRITABLE = {"sp", "request", *(role.lower() for role in GATEWAY_TAGS)}
_FEWEST_COUNTS = 1000
"""A `raw` range with fewer, such as 4 to 20 mA, is not one of whole counts."""


class Place(NamedTuple):
    """A tag may have several. It shows the first, and a write goes to each that is writable."""

    tag: Tag
    folder: str
    table: Table
    field: str
    row: int
    type: int
    writable: bool
    plant: int = -1
    """Whose faults it has. The rig's own tags have none."""
    scale: float = 1.0
    offset: float = 0.0


def extra(name: str | None, what: str) -> Tag:
    """One of the rig's own tags: of a loop or signal, or with no name, of the whole rig."""
    return Tag(NAMESPACE, what if name is None else f"{name}.{what}")


def extras(config: Config, name: str | None) -> dict[str, Extra]:
    if name is None:
        return OF_THE_RIG
    if name in config.signals:
        return OF_A_SIGNAL
    return OF_A_LOOP | OF_A_DCS if config.loops[name].dcs_handshake else OF_A_LOOP


def places(config: Config, layout: Layout, plants: Plants) -> Iterator[Place]:
    channels = [*points.reads(config, layout)]
    channels += (c for c in points.writes(config, layout) if _is_handshake(c))
    # A setpoint or a signal may be another loop's tag, and then shows that loop's value.
    for channel in sorted(channels, key=lambda c: c.field == "sp" or _is_signal(c)):
        yield _place(config, layout, plants, channel)
    for name in (None, *config.signals, *config.loops):
        plant = 0 if name is None else plants.index(name)
        for what, (table, field, kind, writable) in extras(config, name).items():
            row = int(plants.world.plants["dcs"][plant]) if table == "dcs" else plant
            yield Place(extra(name, what), name or "", table, field, row, kind, writable)


def _is_signal(channel: points.Channel) -> bool:
    return channel.point.where.startswith("signals.")


def _is_handshake(channel: points.Channel) -> bool:
    return channel.point.where.endswith(f".handshake.tags.{channel.field.upper()}")


def _place(config: Config, layout: Layout, plants: Plants, channel: points.Channel) -> Place:
    assert config.opcua
    slot, field = layout.slots[channel.lane], channel.field
    tag, plant = parse_tag(channel.point.tag, config.opcua.namespace), plants.index(*slot)
    if channel.point.kind == "flag":
        kind = BOOLEAN
    elif channel.point.kind == "counter" or field in ("limited", "shed_reason"):
        kind = INT16
    else:
        kind = _type_for(channel.raw)
    rest = plant, channel.scale, channel.offset
    if _is_handshake(channel):
        row = int(plants.world.plants["dcs"][plant])
        return Place(tag, slot.name, "dcs", field, row, kind, field in _WRITABLE, *rest)
    return Place(tag, slot.name, "plants", _IN_THE_PLANT[field], plant, kind, field != "pv", *rest)


def _type_for(raw: points.Ends | None) -> int:
    if not raw or abs(raw[1] - raw[0]) < _FEWEST_COUNTS or any(end % 1 for end in raw):
        return FLOAT
    largest = max(map(abs, raw))
    return INT16 if largest < 2**15 else INT32 if largest < 2**31 else FLOAT
