"""Makes up the tags that a file lacks, so that a file for simulation can run on a rig."""

from typing import Any, TypeVar

from lambdaloop.config import Config
from lambdaloop.config.fields import Section
from lambdaloop.config.loop import Loop
from lambdaloop.config.opcua import unsecured
from lambdaloop.config.tags import Tag

NAMESPACE = "urn:lambdaloop:plant"
DEFAULT_PORT = 4840

S = TypeVar("S", bound=Section)


def wired(config: Config) -> Config:
    """The same file with a server, and with a tag for all that is read or written."""
    server = config.opcua or unsecured(f"opc.tcp://127.0.0.1:{DEFAULT_PORT}")
    return _filled(
        config,
        opcua=_filled(server, namespace=server.namespace or NAMESPACE),
        signals={name: _tagged(signal, name) for name, signal in config.signals.items()},
        loops={name: _wired(config, name, loop) for name, loop in config.loops.items()},
    )


def reached_at(config: Config, endpoint: str | None, *, secured: bool = True) -> Config:
    """Wired, with the server at another address; and unless `secured`, open to all."""
    config = wired(config)
    changes: dict[str, Any] = {"endpoint": endpoint} if endpoint else {}
    if not secured:
        changes |= {"security": "none", "username": None, "password_env": None}
    assert config.opcua
    return _filled(config, opcua=_filled(config.opcua, **changes))


def _wired(config: Config, name: str, loop: Loop) -> Loop:
    changes: dict[str, Any] = {"pv": _tagged(loop.pv, f"{name}.PV")}
    if handshake := loop.dcs_handshake:
        if handshake.prefix is None:
            changes["handshake"] = _filled(handshake, prefix=_made_up(f"{name}.Edge."))
    elif not config.feeds(name):
        changes |= {"handshake": "none", "out": _tagged(loop.out, f"{name}.OUT")}
    if loop.out.split:
        split = (_tagged(branch, f"{name}.OUT{i}") for i, branch in enumerate(loop.out.split, 1))
        changes["out"] = _filled(loop.out, split=tuple(split))
    return _filled(loop, **changes)


def _tagged(section: Any, name: str) -> Any:
    return section if section.tag else _filled(section, tag=_made_up(name))


def _made_up(name: str) -> str:
    return str(Tag(NAMESPACE, name))


def _filled(section: S, **values: Any) -> S:
    return section.model_copy(update=values)
