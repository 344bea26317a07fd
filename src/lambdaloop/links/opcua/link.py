"""The link's thread: read just before each scan, write just after it, and reconnect for ever."""

import asyncio
import gc
import logging
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from threading import Thread

import numpy as np

from lambdaloop.config.opcua import OpcUa
from lambdaloop.config.problems import printable
from lambdaloop.errors import InputError, RunError
from lambdaloop.links.opcua.certificates import Refused
from lambdaloop.links.opcua.codec import UNCERTAIN
from lambdaloop.links.opcua.exchange import Exchange, Renumbered
from lambdaloop.links.opcua.session import FAULTS, Session, explain, status_name
from lambdaloop.links.protocol import LinkStatus, Port

log = logging.getLogger(__name__)

FIRST_RETRY, SLOWEST_RETRY = 0.05, 1.0
RETRY_AFTER_REFUSAL = 10.0
"""Slow, because a server may lock an account that keeps failing."""
KEEP_ALIVE = 1.0
"""With a long period, reads this far apart keep the session and find a break before the scan."""
TIMED_READS = 16
"""The head start of a read follows from the times of this many before it."""
_MOST_NAMED = 10
# Seconds after `close` by which each step is given up.
_WRITE_IN_FLIGHT, _LAST_WRITE, _GOODBYE, _THREAD = 0.15, 0.3, 0.4, 0.45


def head_start(read_times: Iterable[float], period: float) -> float:
    """How long before a scan its read begins. Slack is dead time, but a late read loses a write."""
    slow = sorted(read_times)[-2:][0]  # not the slowest: one stall should not add dead time
    return 1.25 * slow + min(0.1 * period, 0.25) + 0.001


class OpcUaLink:
    def __init__(self, settings: OpcUa) -> None:
        self.status = LinkStatus(detail="Connecting.")
        self._settings = settings
        self._thread: Thread | None = None
        self._wake, self._closing = asyncio.Event(), asyncio.Event()
        self._read_times: deque[float] = deque(maxlen=TIMED_READS)
        self._is_writing, self._was_answered, self._is_flushed = False, True, False

    def open(self, port: Port) -> None:
        self._port = port
        self._loop = asyncio.SelectorEventLoop()  # Windows' default cannot watch `scanned`
        self._thread = Thread(target=self._run, name="opcua", daemon=True)
        self._thread.start()

    def close(self) -> None:
        if self._thread:
            with suppress(RuntimeError):  # the loop has already ended
                self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(_THREAD)
            if self.status.connections and self._port.writes and not self._is_flushed:
                log.warning(
                    "The server did not acknowledge the last write, so an output may not be at "
                    "its safe value, and the DCS may shed only at its time-out."
                )

    def _run(self) -> None:
        try:
            self._loop.run_until_complete(self._serve())
        except (InputError, RunError) as error:
            self.status.fatal = error
        except Exception as error:
            log.exception("The OPC UA link failed.")
            self.status.fatal = RunError(f"The OPC UA link failed: {error!r}")
        finally:
            self.status.connected = False
            self.status.detail = str(self.status.fatal or "Closed.")
            self._loop.run_until_complete(asyncio.sleep(0))  # sockets close on the next turn
            self._loop.close()

    async def _serve(self) -> None:
        self._session = Session(self._settings)
        self._exchange = Exchange(self._session, self._port.reads, self._port.writes)
        self._refused = np.zeros(len(self._port.writes), np.bool_)
        self._loop.add_reader(self._port.scanned, self._drain)
        work = asyncio.create_task(self._stay_connected())
        closing = asyncio.create_task(self._closing.wait())
        await asyncio.wait([work, closing], return_when=asyncio.FIRST_COMPLETED)
        began = self._loop.time()
        closing.cancel()
        if self._is_writing:
            await asyncio.wait([work], timeout=_WRITE_IN_FLIGHT)
        work.cancel()
        try:
            with suppress(asyncio.CancelledError):
                await work
            if self.status.connected:
                await self._write_last(began + _LAST_WRITE)
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(began + _GOODBYE):
                    await self._session.close()

    async def _write_last(self, deadline: float) -> None:
        with suppress(*FAULTS):
            async with asyncio.timeout_at(deadline):
                await self._write()
            self._is_flushed = self._was_answered

    async def _stay_connected(self) -> None:
        status, endpoint, pause = self.status, self._settings.endpoint, FIRST_RETRY
        while not self._closing.is_set():
            reads = status.reads
            try:
                await self._connect()
                await self._cycle()
                return
            except Renumbered:
                reason, pause = "The server has renumbered its namespaces.", FIRST_RETRY
            except (Refused, InputError) as error:
                if not status.connections:
                    if isinstance(error, InputError):
                        raise
                    raise RunError(f"{endpoint}: {error}") from None
                reason, pause = str(error), RETRY_AFTER_REFUSAL
            except FAULTS as error:
                worked = status.reads > reads + 1
                reason = explain(error)
                pause = FIRST_RETRY if worked else min(2 * pause, SLOWEST_RETRY)
            if status.connected or reason != status.detail:
                verb = "Lost" if status.connected else "Cannot connect to"
                log.warning("%s %s. %s Trying again.", verb, endpoint, reason)
            status.connected, status.detail = False, reason
            self._session.drop()
            await asyncio.sleep(pause)

    async def _connect(self) -> None:
        await self._session.connect()
        found = await self._exchange.prepare()
        problems = [printable(f"{where}: {problem}") for where, problem in found.items()]
        if not self.status.connections:
            if problems:
                raise InputError("\n".join(problems))
            self._exchange.pin_namespaces()
            gc.freeze()  # a full collection of all that start-up made would pause the link
        self._port.begin_connection()
        self.status.connections += 1
        self.status.connected, self.status.detail = True, ""
        log.info("Connected to %s, security %s.", self._settings.endpoint, self._session.policy)
        _warn(problems)

    async def _cycle(self) -> None:
        """Outputs are written only from a scan that followed the last read on this connection."""
        idle = min(KEEP_ALIVE, self._session.timeout / 4)
        revisit = began = time.monotonic()
        while True:
            await self._read(began)
            began = self._next_read(idle)
            if began <= time.monotonic():  # the coming scan has its inputs
                began = time.monotonic() + idle
            if not await self._scanned_before(began):
                continue
            await self._write()
            if self._closing.is_set():
                return
            if time.monotonic() > revisit:
                await self._exchange.revisit()
                revisit = time.monotonic() + KEEP_ALIVE
            self.status.next_read = began = max(self._next_read(idle), time.monotonic())
            await self._scanned_before(began)

    def _next_read(self, idle: float) -> float:
        now, scan, period = time.monotonic(), self._port.next_scan(), self._port.period
        if scan is None:
            return now + min(period, idle)
        due = scan - head_start(self._read_times, period)
        return due if due < now + 2 * idle else now + idle

    def _drain(self) -> None:
        try:
            if not self._port.scanned.recv(1 << 16):
                self._loop.remove_reader(self._port.scanned)
        except BlockingIOError:
            return
        except OSError:  # the scan has gone
            self._loop.remove_reader(self._port.scanned)
        self._wake.set()

    async def _scanned_before(self, deadline: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(deadline - time.monotonic()):
                await self._wake.wait()
        scanned = self._wake.is_set()
        self._wake.clear()
        # If the process was paused meanwhile, that scan's outputs may be old by now.
        return scanned and time.monotonic() < deadline + self._port.period

    async def _read(self, began: float) -> None:
        """`began` is when it should have: a late wake-up delays a read as the network does."""
        sent, scan = time.monotonic(), self._port.next_scan()
        try:
            values, quality = await self._exchange.read()
        except FAULTS:
            self.status.late_reads += 1
            raise
        # A scan that ran meanwhile did not see this reply, so its outputs are passed over.
        self._drain()
        self._wake.clear()
        self._port.put_inputs(values, quality)
        now = time.monotonic()
        self._read_times.append(now - min(began, sent))
        self.status.round_trip = now - sent
        self.status.reads += 1
        self.status.late_reads += scan is not None and now > scan

    async def _write(self) -> None:
        if (values := self._port.take_outputs()) is None:
            return
        wanted = ~np.isnan(values)
        self._is_writing, self._was_answered = True, False
        try:
            await self._exchange.write(values, wanted, self._port.limits())
            self._was_answered = True
        finally:
            self._is_writing = False
            refused = wanted & (self._exchange.statuses >= UNCERTAIN)
            self._port.put_results(refused)
        if len(changed := np.flatnonzero(wanted & (refused != self._refused))):
            self._refused[changed] = refused[changed]
            self._report_writes(changed.tolist())

    def _report_writes(self, changed: list[int]) -> None:
        points, statuses = self._port.writes, self._exchange.statuses
        _warn(
            [
                f'{points[i].where}: the write to "{points[i].tag}" is refused '
                f"({status_name(statuses[i])}). Check the tag's access, type and limits, "
                "and the mode of its block."
                for i in changed
                if self._refused[i]
            ]
        )
        if mended := [points[i].tag for i in changed if not self._refused[i]]:
            more = f" and {len(mended) - 1} more" if len(mended) > 1 else ""
            log.info('Writes to "%s"%s are accepted again.', mended[0], more)


def _warn(lines: list[str]) -> None:
    for line in lines[:_MOST_NAMED]:
        log.warning("%s", line)
    if len(lines) > _MOST_NAMED:
        log.warning("And %d more tags like those.", len(lines) - _MOST_NAMED)
