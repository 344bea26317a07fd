"""What a valid file must also have, for each thing that it may be used for."""

from collections.abc import Iterator

from lambdaloop.config.problems import Finding
from lambdaloop.config.root import Config
from lambdaloop.config.tags import parse_tag
from lambdaloop.config.wiring import all_tags, handshake_tags


def running(config: Config, *, write: bool, simulate: bool) -> Iterator[Finding]:
    lacking = list(controllers(config))
    yield from lacking
    yield from simulation(config) if simulate else connection(config)
    if write:
        yield from handshakes(config)
        yield from () if lacking else fixed_gains(config)


def controllers(config: Config) -> Iterator[Finding]:
    """Not asked when a file is loaded: `bump` and `fit` work on loops that have no model yet."""
    for name, loop in config.loops.items():
        if not loop.given("pid", "model", "schedule"):
            yield (
                ("loops", name),
                "needs pid, or model to tune from. `lambdaloop fit` finds a model.",
            )


def simulation(config: Config) -> Iterator[Finding]:
    for name, loop in config.loops.items():
        if not loop.plant_model:
            yield ("loops", name), "has nothing to simulate. Add model, or plant."


def connection(config: Config) -> Iterator[Finding]:
    if not config.opcua:
        yield ("opcua",), "is missing. Add the server's endpoint, or try the file with --simulate."
        return
    for name, signal in config.signals.items():
        if not signal.tag:
            yield ("signals", name), "needs tag."
    for name, loop in config.loops.items():
        key = ("loops", name)
        if not loop.pv.tag:
            yield (*key, "pv"), "needs tag."
        if unmapped := [role for role, tag in handshake_tags(loop) if not tag]:
            yield (*key, "handshake"), f"needs prefix, or tags for {', '.join(unmapped)}."
        for i, branch in enumerate(loop.out.split):
            if not branch.tag:
                yield (*key, "out", "split", i), "needs tag."
        if not (loop.out.tag or loop.out.split or loop.dcs_handshake or config.feeds(name)):
            yield (*key, "out"), "needs tag, unless the loop has a handshake."
    if config.opcua.namespace is None:
        bare = (key for key, tag, _ in all_tags(config) if tag and parse_tag(tag).namespace is None)
        if place := next(bare, None):
            yield place, "is a bare tag. Add opcua.namespace, or write a whole node id."


def handshakes(config: Config) -> Iterator[Finding]:
    for name, loop in config.loops.items():
        if loop.handshake is None and not config.feeds(name):
            message = (
                "must be stated before anything is written. Set one up with the DCS, or write "
                "handshake: none if nothing need take the loop back when the gateway fails."
            )
            yield ("loops", name, "handshake"), message


def fixed_gains(config: Config) -> Iterator[Finding]:
    """So that no upgrade can change the gains of a running loop."""
    for name, loop in config.loops.items():
        scheduled = loop.schedule and all(point.pid for point in loop.schedule.points)
        if not (loop.pid or loop.imc or scheduled):
            message = (
                f"writing needs pid or imc in the file. Run: lambdaloop tune {config.file} --save"
            )
            yield ("loops", name), message
