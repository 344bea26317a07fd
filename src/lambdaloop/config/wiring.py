"""Checks on how loops, signals and tags are joined."""

from collections.abc import Iterator
from typing import cast, get_args

from lambdaloop.config.loop import HandshakeTag, Loop
from lambdaloop.config.problems import Finding, Key, dotted, suggestion
from lambdaloop.config.root import Config
from lambdaloop.config.tags import parse_tag

MAX_CHAIN = 8
"""Loops in one chain of cascades and overrides."""

GATEWAY_TAGS: tuple[HandshakeTag, ...] = ("VALUE", "READY", "INIT_ACK", "RUN_ID", "EDGE_BEAT")


def names(config: Config) -> Iterator[Finding]:
    for name in config.signals.keys() & config.loops.keys():
        yield ("signals", name), "a loop has this name too. Rename one."


def references(config: Config, name: str, loop: Loop) -> Iterator[Finding]:
    outer = loop.setpoint.outer
    if outer is not None and outer not in config.loops:
        yield ("setpoint", "from"), f'unknown loop "{outer}". {suggestion(outer, config.loops)}'
    elif outer is not None and config.inner_of[outer] != name:
        message = f"{outer} also sets {config.inner_of[outer]}. An outer loop has one inner loop."
        yield ("setpoint", "from"), message
    rivals = loop.override.by if loop.override else ()
    for i, other in enumerate(rivals):
        key = ("override", "by")
        if other not in config.loops:
            yield key, f'unknown loop "{other}". {suggestion(other, config.loops)}'
        elif config.feeds(other) != name:
            yield key, f"the output of {other} already goes to {config.feeds(other)}."
        elif other == outer:
            yield key, f"{other} gives this loop its setpoint, and cannot override it too."
        elif other in rivals[:i]:
            yield key, f"names {other} twice."
    signals = {
        ("feedforward", "signal"): loop.feedforward and loop.feedforward.signal,
        ("schedule", "signal"): loop.schedule and loop.schedule.signal,
        ("setpoint", "ratio", "signal"): loop.setpoint.ratio and loop.setpoint.ratio.signal,
        ("plant", "input"): loop.plant.input,
    }
    for place, text in signals.items():
        if isinstance(text, str) and not config.reference(text, name):
            known = [*config.signals, *(f"{other}.pv" for other in config.loops)]
            yield place, f'unknown signal "{text}". {suggestion(text, known)}'
    source = config.reference(loop.feedforward.signal, name) if loop.feedforward else None
    if source in ((name, "pv"), (name, "out")):
        message = f"is this loop's own {source.value}, which makes it feedback. Name a disturbance."
        yield ("feedforward", "signal"), message
    source = config.reference(loop.plant.input or "", name)
    if source and (source.value == "sp" or source == (name, "pv")):
        yield ("plant", "input"), "must be a signal, or the pv or out of another loop."
    if loop.plant.disturbance and not loop.feedforward:
        yield ("plant", "disturbance"), "needs feedforward.signal, which drives it."


def output(config: Config, name: str, loop: Loop) -> Iterator[Finding]:
    if taker := config.feeds(name):
        for key in loop.out.given("tag", "split"):
            yield ("out", key), f"this loop's output goes to {taker}, not to the plant. Remove it."
        if loop.dcs_handshake:
            yield ("handshake",), f"this loop's output goes to {taker}. Put the handshake there."


def cycles(config: Config) -> Iterator[Finding]:
    reported: set[str] = set()
    for name in config.loops:
        path = [name]
        while (taker := config.feeds(path[-1])) and len(path) <= MAX_CHAIN:
            path.append(taker)
            if taker == name:
                break
        if name in reported or len(path) == 1:
            continue
        key = ("setpoint", "from") if path[0] in config.inner_of else ("override", "by")
        if path[-1] == name:
            message = f"these loops form a cycle: {' -> '.join(path)}. Break it."
        elif len(set(path)) > MAX_CHAIN:
            message = f"the limit is {MAX_CHAIN} loops in a chain or cycle: {' -> '.join(path)}."
        else:
            continue
        reported.update(path)
        yield ("loops", path[1], *key), message


def ratio_cycles(config: Config) -> Iterator[Finding]:
    """A setpoint that is worked out from itself. A way round through the plant is not one."""

    def origin(name: str) -> str | None:
        setpoint = config.loops[name].setpoint
        source = setpoint.ratio and config.reference(setpoint.ratio.signal, name)
        if source and (source.value != "pv" or source.name == name):
            return source.name
        return setpoint.outer if setpoint.outer in config.loops else None

    walk_of: dict[str, str] = {}
    for start in config.loops:
        path, name = [], cast(str | None, start)
        while name and name not in walk_of:
            walk_of[name] = start
            path.append(name)
            name = origin(name)
        if name and walk_of[name] == start and name in path:
            ring = path[path.index(name) :][::-1]
            if culprit := next((each for each in ring if config.loops[each].setpoint.ratio), None):
                shown = " -> ".join([*ring, ring[0]])
                message = f"these setpoints form a cycle: {shown}. Break it."
                yield ("loops", culprit, "setpoint", "ratio", "signal"), message


def handshake_tags(loop: Loop) -> Iterator[tuple[HandshakeTag, str | None]]:
    """The tags that this loop's handshake uses, by name."""
    if handshake := loop.dcs_handshake:
        for name in get_args(HandshakeTag):
            if name != "ACHIEVED" or handshake.target == "setpoint":
                yield name, handshake.tag(name)


def all_tags(config: Config) -> Iterator[tuple[Key, str | None, bool]]:
    """The place of each tag, its text, and whether it is written."""
    for name, signal in config.signals.items():
        yield ("signals", name, "tag"), signal.tag, False
    for name, loop in config.loops.items():
        yield ("loops", name, "pv", "tag"), loop.pv.tag, False
        yield ("loops", name, "setpoint", "tag"), loop.setpoint.tag, False
        yield ("loops", name, "out", "tag"), loop.out.tag, not loop.dcs_handshake
        for i, branch in enumerate(loop.out.split):
            yield ("loops", name, "out", "split", i, "tag"), branch.tag, True
        for role, tag in handshake_tags(loop):
            yield ("loops", name, "handshake", "tags", role), tag, role in GATEWAY_TAGS


def tags(config: Config) -> Iterator[Finding]:
    writers: dict[object, Key] = {}
    for key, text, written in all_tags(config):
        if text is None:
            continue
        try:
            tag = parse_tag(text)
        except ValueError as error:  # a prefix and a name that make no tag together
            yield key, str(error)
            continue
        if written and writers.setdefault(tag, key) != key:
            yield key, f'"{text}" is also written by {dotted(writers[tag])}. A tag has one writer.'
