"""The options of the commands that can serve the operator page."""

from pathlib import Path
from typing import Annotated

import typer

from lambdaloop.errors import InputError
from lambdaloop.web.site import Site

Web = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Serve the operator page, the API and metrics."),
]
WebCertificate = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Serve HTTPS, with this PEM certificate.")
]
WebKey = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Its key, if that is in another file.")
]


def site_of(web: str | None, certificate: Path | None, key: Path | None) -> Site | None:
    if web is None and (certificate or key):
        raise InputError("--web-certificate and --web-key need --web.")
    return None if web is None else Site.at(web, certificate=certificate, key=key)
