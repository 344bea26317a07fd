"""The HTTP server's thread. No client may take the GIL or the descriptors that the link needs."""

import asyncio
import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Thread
from typing import Any

import uvicorn
from starlette.types import Receive, Scope, Send

from lambdaloop.runtime.desk import Desk
from lambdaloop.runtime.memory import Memory
from lambdaloop.runtime.running import Runtime
from lambdaloop.web.app import application
from lambdaloop.web.board import Board
from lambdaloop.web.history import History
from lambdaloop.web.pacing import Pacer
from lambdaloop.web.site import TOKEN_VARIABLE, Site

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 128


class _Listener(socket.socket):
    """Past the limit, a new connection ends the oldest: stalled clients cannot lock anyone out."""

    def __init__(self, listening: socket.socket, pacer: Pacer) -> None:
        super().__init__(fileno=listening.detach())
        self._pacer = pacer
        self._clients: list[socket.socket] = []

    def accept(self) -> tuple[socket.socket, Any]:
        self._pacer.pause()
        client, address = super().accept()
        self._clients = [*(known for known in self._clients if known.fileno() >= 0), client]
        with suppress(OSError):  # it has gone already
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if len(self._clients) > MOST_CONNECTIONS:
            _hang_up(self._clients.pop(0))
        return client, address

    def hang_up_all(self) -> None:
        for client in self._clients.copy():
            _hang_up(client)


def _hang_up(client: socket.socket) -> None:
    """The server then sees the end of the stream, and closes it as usual."""
    with suppress(OSError):
        client.shutdown(socket.SHUT_RDWR)


@contextmanager
def serving(site: Site, runtime: Runtime, memory: Memory | None) -> Iterator[str]:
    board = Board(runtime)
    history = History(board)
    app, pacer = (
        application(site, board, Desk(runtime, memory), history),
        Pacer(lambda: runtime.link),
    )

    async def paced(scope: Scope, receive: Receive, send: Send) -> None:
        pacer.pause()
        await app(scope, receive, send)

    config = uvicorn.Config(
        paced,
        http="h11",
        ws="none",
        lifespan="off",
        backlog=MOST_CONNECTIONS,
        proxy_headers=False,
        server_header=False,
        access_log=False,
        log_config=None,
        log_level="error",
        ssl_certfile=site.certificate,
        ssl_keyfile=site.key,
    )
    config.load()
    server = uvicorn.Server(config)

    async def serve() -> None:
        while not (runtime.statuses(board.names[:1]) or server.should_exit):
            await asyncio.sleep(0.01)  # callers wait in the backlog, and never see empty loops
        sampling = asyncio.create_task(history.keep_sampling(pacer.pause))
        await server.serve([listener])
        sampling.cancel()

    with _Listener(site.listen(), pacer) as listener:
        port = listener.getsockname()[1]
        url = f"{'https' if site.certificate else 'http'}://{site.authority(port)}/"
        thread = Thread(target=lambda: asyncio.run(serve()), name="web", daemon=True)
        thread.start()
        note = "" if site.token else f" It is read-only, as {TOKEN_VARIABLE} is not set."
        log.info("The operator page is at %s%s", url, note)
        if not (site.loopback or site.certificate):
            log.warning("Without --web-certificate, the token crosses the network unencrypted.")
        try:
            yield url
        finally:
            server.should_exit = True
            listener.hang_up_all()  # or the server would wait for those that are stalled
            thread.join(1)
