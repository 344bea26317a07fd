"""One loop of the file, and its signals."""

from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import Field

from lambdaloop.config.control import Feedforward, Imc, Override, Pid, Ratio, Schedule, Tuning
from lambdaloop.config.fields import (
    Counts,
    Curve,
    Name,
    Number,
    Positive,
    PositiveTime,
    Range,
    Section,
    Tag,
    Text,
    Time,
    Whole,
    any_case,
    bounded,
    or_none,
)
from lambdaloop.config.process import MODEL_KEYS, ModelSpec, Plant, Uncertainty, build_model
from lambdaloop.model import Model
from lambdaloop.pid import PID

HandshakeTag = Literal[
    "APPLIED",
    "LIMITED",
    "ACHIEVED",
    "REQUEST",
    "INIT_ID",
    "GRANTED",
    "DCS_BEAT",
    "BEAT_ECHO",
    "SHED_REASON",
    "VALUE",
    "READY",
    "INIT_ACK",
    "RUN_ID",
    "EDGE_BEAT",
]


class Measurement(Section):
    range: Range = (0.0, 100.0)
    """The signal's span."""
    unit: Text = ""
    """For display."""
    tag: Tag | None = None
    """Where it is read."""
    raw: Counts | None = None
    """The tag's counts at the two ends of `range`, if it is not in engineering units."""
    valid: Range | None = None
    """A value outside is bad. By default `range`, widened by 5% each way."""
    stale_after: PositiveTime | None = None
    """The age at which a value is stale. By default three periods."""
    bad_after: Time | None = None
    """When a fault counts as lasting. By default 5 s, and at least ten periods."""
    frozen_after: PositiveTime | None = None
    """A value that has not changed at all for this long is bad. Off by default."""
    accept_uncertain: bool = False
    """Use a value whose status is Uncertain."""
    filter: Time = 0.0
    """A lag on the value. It is counted in the margins."""

    def lasting_after(self, period: float) -> float:
        return max(5.0, 10 * period) if self.bad_after is None else self.bad_after

    @property
    def valid_range(self) -> tuple[float, float]:
        low, high = self.range
        return self.valid or (low - 0.05 * (high - low), high + 0.05 * (high - low))


class Signal(Measurement):
    start: Number | None = None
    """Its value when a simulation begins. By default the middle of its range."""


class Setpoint(Section):
    value: Number | None = None
    """A fixed setpoint; a bare number stands for this. With no source, the first measurement."""
    tag: Tag | None = None
    """Read it from this tag."""
    outer: Name | None = Field(None, alias="from")
    """Take it from this loop's output: a cascade."""
    ratio: Ratio | None = None
    """Keep it in a ratio to another signal."""
    raw: Counts | None = None
    """The tag's counts at the two ends of `pv.range`."""
    limits: Range | None = None
    """By default `pv.range`."""
    rate: Positive | None = None
    """Ramp to a new setpoint at this many units a second."""
    track: bool = False
    """Follow the measurement while the loop is in manual or track."""

    @classmethod
    def expand(cls, given: Any) -> Any:
        return given if isinstance(given, dict | Setpoint) else {"value": given}

    @property
    def has_source(self) -> bool:
        """A tag, an outer loop or a ratio, to which the mode `cascade` returns."""
        return bool(self.given("tag", "outer", "ratio"))


class Branch(Section):
    curve: Curve
    """Points [controller output, this output], joined by straight lines."""
    tag: Tag | None = None
    """Where it is written."""
    raw: Counts | None = None
    """The tag's counts at the lowest and the highest value of the curve."""
    effect: Number | None = None
    """In simulation, the plant's input per unit of this output. By default it undoes the curve."""

    @property
    def range(self) -> tuple[float, float]:
        return min(y for _, y in self.curve), max(y for _, y in self.curve)

    @property
    def steepest(self) -> float:
        return max(abs((y1 - y0) / (x1 - x0)) for (x0, y0), (x1, y1) in pairwise(self.curve))


class Output(Section):
    range: Range = (0.0, 100.0)
    """The signal's span. For the outer loop of a cascade, by default the inner `pv.range`."""
    unit: Text = ""
    """For display."""
    tag: Tag | None = None
    """Where it is written, with `handshake: none`."""
    raw: Counts | None = None
    """The tag's counts at the two ends of `range`, if it is not in engineering units."""
    limits: Range | None = None
    """By default `range`."""
    rate: Positive | None = None
    """The fastest change, per second."""
    safe: Number | None = None
    """With no handshake: where to go on a lasting fault and on a clean stop. By default, hold."""
    split: tuple[Branch, ...] = ()
    """Split range: several outputs in place of `tag`."""


class Handshake(Section):
    target: Annotated[Literal["output", "setpoint"], any_case] = "output"
    """What this loop supplies to the DCS block."""
    prefix: str | None = None
    """Each tag is at this prefix and its name."""
    tags: dict[HandshakeTag, Tag] = Field(default_factory=dict)
    """Tags that stand elsewhere, by name."""
    timeout: PositiveTime | None = None
    """The same as in the DCS. By default 5 s, and at least five periods."""

    def tag(self, name: HandshakeTag) -> str | None:
        return self.tags.get(name) or (None if self.prefix is None else self.prefix + name)

    def time_out(self, period: float) -> float:
        return self.timeout or max(5.0, 5 * period)


class Loop(Section):
    description: Text = ""
    """For display."""
    model: ModelSpec | None = None
    """The process, from this loop's output to its measurement."""
    tuning: Tuning = Tuning.model_construct()
    """How `tune` gets from `model` to `pid`."""
    pid: Pid | None = None
    """The gains that run. `tune --save` writes them."""
    imc: Imc | None = None
    """Run the model inside the controller, in place of `pid`."""
    schedule: Schedule | None = None
    """Gains that vary with a signal, in place of `pid`."""
    setpoint: Setpoint = Setpoint.model_construct()
    """A number, or a mapping with one source."""
    start_mode: Annotated[Literal["auto", "manual"], any_case] = "auto"
    """The mode at the start."""
    every: Annotated[Whole, bounded(1, 1e6)] = 1
    """Run the controller on every n-th scan."""
    pv: Measurement = Measurement.model_construct()
    """The measurement."""
    out: Output = Output.model_construct()
    """The output."""
    handshake: Annotated[Handshake | Literal["none"] | None, or_none(Handshake)] = None
    """`none`, or how the DCS lends the loop. It must be stated before anything is written."""
    feedforward: Feedforward | None = None
    """From a measured disturbance."""
    override: Override | None = None
    """Other loops that may take the output over."""
    bias: Number | None = None
    """Without integral action, the output at zero error. By default the first output."""
    balance_time: PositiveTime | None = None
    """How long a transfer's difference takes to fade where no integral takes it up. By default 50
    scans, and for `imc` at least its lambda."""
    tracking_time: PositiveTime | None = None
    """The anti-windup time constant. By default ti for a PI, and √(ti·td) for a PID."""
    plant: Plant = Plant.model_construct()
    """What simulation runs against."""
    uncertainty: Uncertainty | None = None
    """The plants that `verify` sweeps."""

    @cached_property
    def gains(self) -> PID | None:
        """The `pid` block as a controller."""
        return self.pid.build(self.model.gain if self.model else None) if self.pid else None

    @cached_property
    def plant_model(self) -> Model | None:
        """`plant` over `model`, without the vices. None if neither has a gain."""
        nominal = self.model
        if not nominal and self.schedule:
            nominal = self.schedule.points[len(self.schedule.points) // 2].model
        values = {key: getattr(nominal, key) for key in MODEL_KEYS} if nominal else {}
        values |= {key: getattr(self.plant, key) for key in self.plant.given(*MODEL_KEYS)}
        return build_model(values) if "gain" in values else None

    @property
    def dcs_handshake(self) -> Handshake | None:
        return self.handshake if isinstance(self.handshake, Handshake) else None

    @property
    def sp_limits(self) -> tuple[float, float]:
        return self.setpoint.limits or self.pv.range

    @property
    def process_sign(self) -> float | None:
        """+1 if the measurement rises with the output, −1 if it falls, None if nothing says."""
        if self.model:
            return 1.0 if self.model.gain > 0 else -1.0
        action = self.pid.action if self.pid else None
        return {"reverse": 1.0, "direct": -1.0, None: None}[action]
