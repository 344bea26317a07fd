"""The application: the API, its description and the page's files, behind the guard."""

from fastapi import FastAPI
from starlette.types import ASGIApp

import lambdaloop
from lambdaloop.runtime.desk import Desk
from lambdaloop.runtime.running import Runtime
from lambdaloop.web.api import routes
from lambdaloop.web.guard import Guard
from lambdaloop.web.site import Site


def application(site: Site, runtime: Runtime) -> ASGIApp:
    # FastAPI's own viewers of the description fetch their scripts from the internet.
    app = FastAPI(title="lambdaloop", version=lambdaloop.__version__, docs_url=None, redoc_url=None)
    app.include_router(routes(runtime, Desk(runtime)))
    app.openapi()["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    return Guard(app, site, public=set())
