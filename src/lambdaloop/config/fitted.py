"""A fitted model, as the file writes it, and putting it there."""

from typing import TYPE_CHECKING, Any

from lambdaloop.config.edit import set_values
from lambdaloop.config.problems import ConfigError, Key, suggestion
from lambdaloop.config.process import MODEL_KEYS, model_data
from lambdaloop.config.reading import parse
from lambdaloop.config.retune import rounded
from lambdaloop.config.root import Config
from lambdaloop.errors import InputError

if TYPE_CHECKING:
    from lambdaloop.identify.fit import Fit

DIGITS = 5  # more than any test gives


def entries(fit: "Fit") -> dict[str, Any]:
    """A loop's `model` and `uncertainty`; None for a fit that was refused."""
    if not fit.model:
        return {"model": None, "uncertainty": None}
    return {
        "model": rounded(model_data(fit.model), DIGITS),
        "uncertainty": rounded(fit.uncertainty, DIGITS),
    }


def chosen_loop(config: Config, name: str | None) -> str:
    """The name may be left out of a file that has only one."""
    if name is None and len(config.loops) == 1:
        return next(iter(config.loops))
    if name is None or name not in config.loops:
        wrong = "is needed" if name is None else f'"{name}" is not in {config.file}'
        raise InputError(f"--loop {wrong}. {suggestion(name or '', config.loops)}")
    return name


def save_fit(config: Config, name: str, fit: "Fit") -> list[str]:
    """Write a fit that was not refused, unless the file would be invalid. Says what follows."""
    if not fit.model:
        return [f"{config.file} is unchanged."]
    loop, data = config.loops[name], entries(fit)
    said = [f"Saved the model and its ranges in {config.file}, loop {name}."]
    # `verify` sweeps the plant, and where that has dynamics of its own the ranges are not theirs.
    own = loop.plant.given("lags", "second_order")
    ranges = {key: value for key, value in data["uncertainty"].items() if key not in own}
    if loop.uncertainty:
        settings = loop.uncertainty.given("samples", "seed", "min_stable")
        ranges |= loop.uncertainty.model_dump(include={*settings})
    values: dict[Key, Any] = {
        ("loops", name, "model"): data["model"],
        ("loops", name, "uncertainty"): ranges,
    }
    try:
        set_values(config.file, values, check=lambda text: parse(text, config.file))
    except ConfigError as error:
        raise InputError(
            f"{config.file} is unchanged, since the model does not agree with it:\n{error}"
        ) from None
    if kept := loop.plant.given(*MODEL_KEYS):
        said.append(f"Simulation still takes {', '.join(kept)} from the loop's plant.")
    if loop.imc:
        return [*said, "The loop runs this model as its controller. Verify it before a reload."]
    if loop.schedule:
        return [*said, "Points of the schedule that have their own model keep it."]
    stale = "Its pid is as it was. " if loop.pid else ""
    return [*said, f"{stale}Next: lambdaloop tune {config.file} --save --loop {name}"]
