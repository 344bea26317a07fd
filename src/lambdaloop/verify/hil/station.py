"""The server that a run in real time is made against, and the way to it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

from lambdaloop.config import Config
from lambdaloop.errors import RunError
from lambdaloop.rig.children import running_rig
from lambdaloop.rig.proxy import FaultProxy
from lambdaloop.rig.wiring import DEFAULT_PORT, reached_at
from lambdaloop.verify.hil.gateway import Gateway


class Station(NamedTuple):
    config: Config
    """Wired to this server."""
    is_a_rig: bool
    is_ours: bool
    cancelled: Callable[[], bool]

    @property
    def endpoint(self) -> str:
        assert self.config.opcua
        return self.config.opcua.endpoint

    @contextmanager
    def proxy(self) -> Iterator[FaultProxy]:
        address = urlsplit(self.endpoint)
        with FaultProxy(address.port or DEFAULT_PORT, str(address.hostname)) as proxy:
            yield proxy

    def connect(self, gateway: Gateway, proxy: FaultProxy | None, *, at_rest: bool) -> None:
        """Start a runtime in it."""
        endpoint = proxy.endpoint + urlsplit(self.endpoint).path if proxy else self.endpoint
        gateway.ask("start", endpoint, not self.is_ours, self.is_a_rig, at_rest)

    def sleep_until(self, moment: float) -> None:
        while not self.cancelled():
            if (left := moment - time.monotonic()) <= 0:
                return
            time.sleep(min(left, 0.05))
        raise RunError("Stopped.")


@contextmanager
def station(
    config: Config,
    endpoint: str | None = None,
    *,
    is_a_rig: bool = True,
    cancelled: Callable[[], bool] = bool,
) -> Iterator[Station]:
    """With no endpoint, a rig of our own. That is on loopback, and needs no certificate."""
    if endpoint:
        yield Station(reached_at(config, endpoint), is_a_rig, False, cancelled)
        return
    with running_rig(config.file, "--unsecured", port=0, cancelled=cancelled) as rig:
        yield Station(reached_at(config, rig.endpoint, secured=False), True, True, cancelled)
