"""A fit in the form of the configuration file."""

from typing import Any

from lambdaloop.identify.fit import Fit


def entries(fit: Fit) -> dict[str, Any]:
    """A loop's `model` and `uncertainty`; None for a fit that was refused."""
    if not fit.model:
        return {"model": None, "uncertainty": None}
    model = fit.model
    entry: dict[str, Any] = {"gain": model.gain, "lags": model.lags, "delay": model.delay}
    if model.leads:
        entry["leads"] = model.leads
    if model.integrator:
        entry["integrator"] = True
    if model.second_order:
        entry["second_order"] = dict(zip(("tau", "zeta"), model.second_order, strict=True))
    return {"model": _rounded(entry), "uncertainty": _rounded(fit.uncertainty)}


def _rounded(value: Any) -> Any:
    """To five digits, which is more than any test gives. Rounding keeps a value in its range."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value
