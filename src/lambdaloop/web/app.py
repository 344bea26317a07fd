"""The application: the API, its description and the page's files, behind the guard."""

from collections.abc import Awaitable, Callable
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.types import ASGIApp

import lambdaloop
from lambdaloop.runtime.desk import Desk
from lambdaloop.web.api import loop_routes, run_routes
from lambdaloop.web.board import Board
from lambdaloop.web.guard import Guard, refusal
from lambdaloop.web.history import History
from lambdaloop.web.site import Site

_PAGE = Path(__file__).with_name("page")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def application(site: Site, board: Board, desk: Desk, history: History) -> ASGIApp:
    # FastAPI's own viewers of the description fetch their scripts from the internet.
    app = FastAPI(title="lambdaloop", version=lambdaloop.__version__, docs_url=None, redoc_url=None)
    app.include_router(loop_routes(board, desk, history))
    app.include_router(run_routes(board, desk, site))
    app.add_exception_handler(RequestValidationError, _bad_query)
    app.openapi()["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    files = {f"/{file.name}": file for file in _PAGE.iterdir() if file.suffix in _TYPES}
    files["/"] = _PAGE / "index.html"
    for path, file in files.items():
        app.add_route(path, _serving(file), include_in_schema=False)
    return Guard(app, site, public=set(files))


def _serving(file: Path) -> Callable[[Request], Awaitable[Response]]:
    """From memory: an upgrade on the disk must not give a new page to an old run."""
    content = file.read_bytes()

    async def serve(_: Request) -> Response:
        return Response(content, media_type=_TYPES[file.suffix])

    return serve


async def _bad_query(_: Request, error: Exception) -> Response:
    assert isinstance(error, RequestValidationError)
    first = error.errors()[0]
    return refusal(422, f"{first['loc'][-1]}: {first['msg']}.")
