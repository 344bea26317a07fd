"""One loop of a file with no controller and no ties to the others, for a step test."""

from lambdaloop.config import needs
from lambdaloop.config.loop import Loop
from lambdaloop.config.problems import suggestion
from lambdaloop.config.process import model_data
from lambdaloop.config.root import Config
from lambdaloop.errors import InputError


def alone(config: Config, name: str, *, simulate: bool, bad_after: float) -> Config:
    """It starts in manual, and only commands move its output: no limit, and no safe value."""
    if name not in config.loops:
        raise InputError(f'"{name}" is not in {config.file}. {suggestion(name, config.loops)}')
    if taker := config.feeds(name):
        raise InputError(
            f"The output of {name} goes to {taker} and not to the plant, so it cannot be stepped "
            f"alone. Step it in manual during `run --web --record FILE`, and fit that file."
        )
    loop = config.loops[name]
    data = loop.model_dump(
        include={"pv", "out", "handshake", "plant"},
        exclude={"out": {"limits", "safe"}, "plant": {"input", "disturbance"}},
        by_alias=True,
        exclude_unset=True,
    )
    data["pv"] = data.get("pv", {}) | {"bad_after": bad_after}
    if loop.plant_model:
        data["plant"] = data.get("plant", {}) | model_data(loop.plant_model)
    kept = {key: getattr(config, key) for key in ("period", "opcua", "realtime")}
    only = Loop.model_validate(data | {"start_mode": "manual"})
    result = Config.model_construct(loops={name: only}, **kept)
    result._text, result._name = config.text, config.file
    if simulate:
        result.refuse(needs.simulation(result))
    else:
        result.refuse([*needs.connection(result), *needs.handshakes(result)])
    return result
