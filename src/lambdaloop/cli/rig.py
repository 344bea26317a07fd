"""`lambdaloop rig`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lambdaloop.cli.output import ConfigPath
from lambdaloop.cli.signals import catching_signals
from lambdaloop.text import counted

if TYPE_CHECKING:
    from lambdaloop.rig.server import Rig


def rig(
    path: ConfigPath,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="By default the endpoint's. 0 takes a free one."),
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    identity: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For a file with security: the rig's own pair."),
    ] = None,
    unsecured: Annotated[
        bool, typer.Option("--unsecured", help="Serve without the file's security and login.")
    ] = False,
) -> None:
    """Serve the file's plants and a DCS over OPC UA, in real time."""
    import asyncio

    def prepare() -> "Rig":
        from lambdaloop.config import load, needs

        config = load(path)
        config.refuse(needs.simulation(config))
        from lambdaloop.rig.server import Rig
        from lambdaloop.rig.wiring import reached_at

        config = reached_at(config, None, secured=not unsecured)
        return Rig(config, host=host, port=port, identity=identity)

    def announce() -> None:
        loops = counted(len(built.bench.config.loops), "loop")
        print(f"Serving {loops} at {built.endpoint} until Ctrl-C.", flush=True)

    with catching_signals() as signals:
        built = signals.unless_stopped(prepare)
        # SIGHUP is a closed terminal here: a rig has nothing to reload.
        asyncio.run(built.serve(announce, lambda: signals.stop or signals.reload))
