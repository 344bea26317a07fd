"""The bodies of the API, from which its OpenAPI description is made."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Selectable = Literal["auto", "manual", "cascade"]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class Change(Body):
    """At least one key. All of it takes effect before one scan, or none of it."""

    # A key may be left out but not be null, which is what JavaScript makes of NaN.
    sp: Finite = None  # type: ignore[assignment]
    """Within `sp_limits`. It opens a cascade."""
    mode: Selectable = None  # type: ignore[assignment]
    """One of the loop's `modes`."""
    out: Finite = None  # type: ignore[assignment]
    """Within `out_limits`. Only in manual, or together with that mode."""


class Loop(Body):
    """A number that is not known is null."""

    mode: Literal["auto", "manual", "track", "hold"]
    """What the loop is doing."""
    selected: Selectable
    """What the operator chose. It applies whenever the loop has control."""
    remote: bool
    """The setpoint follows a tag, an outer loop or a ratio."""
    control: Literal["gateway", "dcs", "other gateway", "inner loop", "unknown"]
    """Who decides the output."""
    sp: float | None
    sp_target: float | None
    """Where a ramping setpoint is going."""
    pv: float | None
    """The last good measurement."""
    out: float | None
    applied: float | None
    """The output that the plant has."""
    limited: Literal["high", "low", "downstream"] | None
    quality: str
    """Of the measurement: `good`, or what is wrong with it."""
    sp_quality: str
    reason: str | None
    """Why the loop is not simply controlling."""
    shed: str | None
    """Why the DCS last took the loop back."""
    troubled: bool
    """Something is wrong, as opposed to being someone's choice."""
    description: str
    pv_unit: str
    pv_range: tuple[float, float]
    sp_limits: tuple[float, float]
    out_unit: str
    out_range: tuple[float, float]
    out_limits: tuple[float, float]
    modes: list[Selectable]
    """Those that can be selected."""


class Band(Body):
    """The lowest and highest value in each step, oldest first. Null where there was none."""

    low: list[float | None]
    high: list[float | None]


class Event(Body):
    time: float
    text: str
    troubled: bool


class History(Body):
    time: float
    """Now, in seconds since 1970. The last step is the one in progress."""
    step: float
    sp: Band
    pv: Band
    out: Band
    events: list[Event]


class Run(Body):
    file: str
    kind: Literal["write", "read", "simulate"]
    period: float
    scans: int
    overruns: int
    scanning: bool
    problems: list[str]
    access: Literal["operate", "view", "read-only"]
    """With the token; without it; no token is set."""


class Health(Body):
    ok: bool
    problems: list[str]


class Refusal(Body):
    detail: str
    """What is wrong, and what to do."""
