"""What a recording says of its run, so that reading it needs nothing but the file."""

import platform
from typing import Any

import lambdaloop
from lambdaloop.config import Config
from lambdaloop.config.process import model_data
from lambdaloop.kernel.image import INPUT, OUTPUT
from lambdaloop.runtime.running import Runtime


def about(runtime: Runtime) -> dict[str, Any]:
    slots = runtime.built.layout.slots
    return {
        "release": lambdaloop.__version__,
        "machine": platform.machine(),
        "run": runtime.kind,
        "period": runtime.config.period,
        "inputs": INPUT.names,
        "outputs": OUTPUT.names,
        "lanes": list(slots),
        "names": [str(slot) for slot in slots.values()],
        "loops": list(runtime.config.loops),
        "signals": list(runtime.config.signals),
    }


def configuration(config: Config) -> dict[str, Any]:
    """The settings and not the text: people leave passwords in comments."""
    settings = config.model_dump(mode="json", by_alias=True, exclude_unset=True)
    loops = {
        name: {
            "pv_unit": loop.pv.unit,
            "out_unit": loop.out.unit,
            "pv_range": loop.pv.range,
            "out_limits": config.out_limits(name),
            "model": model_data(loop.model.model) if loop.model else None,
        }
        for name, loop in config.loops.items()
    }
    return {"file": config.file, "sha256": config.digest, "settings": settings, "loops": loops}
