"""A runtime on another machine, driven through its HTTP API."""

import json
import logging
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np

from lambdaloop.config import Config
from lambdaloop.config.loop import Setpoint
from lambdaloop.config.problems import Finding, printable
from lambdaloop.config.root import Reference
from lambdaloop.config.scenario import Event, Scenario
from lambdaloop.errors import InputError, RunError
from lambdaloop.links.simulated import start_of
from lambdaloop.rig.proxy import FaultProxy
from lambdaloop.verify.events import timeline
from lambdaloop.verify.hil.controllers import Controller, Timing, Until, View
from lambdaloop.verify.hil.station import Station

log = logging.getLogger(__name__)

_TOKEN, _PATIENCE = "LAMBDALOOP_TOKEN", 10.0


class RemoteRuntime(Controller):
    can_rest = True

    def __init__(self, config: Config, url: str, token: str | None = None) -> None:
        super().__init__(config)
        try:
            self._url = parts = urlsplit(url)
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound or "@" in parts.netloc:
            raise InputError("--runtime must be `tags`, or look like http://HOST:8080.")
        self._token = (os.environ.get(_TOKEN, "") if token is None else token).strip()
        if not (self._token and self._token.isascii() and self._token.isprintable()):
            raise InputError(f"--runtime needs the runtime's token in {_TOKEN}.")

    def objections(self, scenarios: Mapping[str, Scenario]) -> Iterator[Finding]:
        return self._cannot(scenarios, "pid", "link")

    def timeline(self, scenario: Scenario) -> dict[int, list[Event]]:
        """The API has no ramp, so one becomes stairs, as it does for a setpoint's tag."""
        tagged = {"setpoint": Setpoint.model_construct(tag="any")}
        loops = {name: loop.model_copy(update=tagged) for name, loop in self.config.loops.items()}
        return timeline(self.config.model_copy(update={"loops": loops}), scenario)

    @contextmanager
    def running(self, station: Station, proxy: FaultProxy | None) -> Iterator[Timing]:
        # An answer waits for the scan, so each loop's changes go in order, in their own thread.
        self._senders = defaultdict[str, ThreadPoolExecutor](lambda: ThreadPoolExecutor(1))
        self._sent: list[Future[Any]] = []
        try:
            yield {}
            for sent in self._sent:
                sent.result()
        finally:
            for sender in self._senders.values():
                sender.shutdown(cancel_futures=True)

    def _loops(self) -> list[dict[str, Any]]:
        found = self._call("GET", "")
        if missing := [name for name in self.config.loops if name not in found]:
            raise InputError(f'The runtime has no loop "{missing[0]}". Run it from this file.')
        return [found[name] for name in self.config.loops]

    def view(self) -> View:
        loops = self._loops()
        sp, out = np.array([[loop["sp"], loop["out"]] for loop in loops], float).T
        trouble = [
            "" if loop["control"] == "gateway" else loop["reason"] or "it runs without --write"
            for loop in loops
        ]
        return View(sp, out, [loop["mode"] == "auto" for loop in loops], trouble)

    def rest(self, until: Until) -> None:
        """Each valve goes by hand to where its plant rests, and the loops above it track."""
        config, wanted = self.config, {}
        for i, (name, loop) in enumerate(config.loops.items()):
            change: dict[str, Any] = {"mode": "manual"}
            if not config.feeds(name) and not self.view().trouble[i]:
                change["out"] = start_of(config, Reference(name, "out"))
            if not (loop.setpoint.has_source or loop.setpoint.track):
                limit = loop.setpoint.value if name in config.overridden_by else None
                change["sp"] = start_of(config, Reference(name, "pv")) if limit is None else limit
            self._call("PATCH", name, change)
            wanted[i] = {key: change[key] for key in ("sp", "out") if key in change}

        def on_its_way() -> str:
            loops, names = self._loops(), [*config.loops]
            for i, values in wanted.items():
                for key, value in values.items():
                    if not math.isclose(loops[i][key], value, rel_tol=1e-6, abs_tol=1e-9):
                        return f"{names[i]}: its {key} does not reach {value:g}"
            return ""

        until(on_its_way, 600)
        for name, loop in config.loops.items():
            if loop.setpoint.has_source:
                self._call("PATCH", name, {"mode": "cascade"})
            if loop.start_mode == "manual" or not loop.setpoint.has_source:
                self._call("PATCH", name, {"mode": loop.start_mode})

    def act(self, events: Sequence[Event]) -> None:
        changes = defaultdict[str, dict[str, Any]](dict)
        for event in events:
            if event.loop and (loop := self.config.loops.get(event.loop)):
                sp = None if loop.setpoint.tag else event.setpoint
                given = {"sp": sp, "mode": event.mode, "out": event.out}
                changes[event.loop] |= {k: value for k, value in given.items() if value is not None}
        for name, change in changes.items():
            if change:
                self._sent.append(self._senders[name].submit(self._call, "PATCH", name, change))

    def _call(self, method: str, name: str, body: object = None) -> Any:
        url = self._url
        connect = HTTPSConnection if url.scheme == "https" else HTTPConnection
        path = f"{url.path.rstrip('/')}/api/loops/{quote(name, safe='')}".rstrip("/")
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        try:
            with closing(connect(url.netloc, timeout=_PATIENCE)) as connection:
                connection.request(method, path, json.dumps(body) if body else None, headers)
                reply = connection.getresponse()
                answer = json.load(reply)
        except (OSError, HTTPException, ValueError) as error:
            raise RunError(
                f"{url.geturl()} does not answer as a runtime ({error}). Start it with --web."
            ) from None
        if reply.status < HTTPStatus.MULTIPLE_CHOICES and isinstance(answer, dict):
            return answer
        said = printable(str(answer.get("detail") if isinstance(answer, dict) else answer))
        if reply.status != HTTPStatus.CONFLICT:
            raise RunError(f"{url.geturl()} answered {reply.status}: {said}")
        log.warning("%s: %s", name, said)  # in simulation, too, that event does nothing
        return None
