"""The sections that describe a controller."""

from typing import Annotated, Any, Literal

from pydantic import Field

from lambdaloop.config.fields import (
    Name,
    NotNegative,
    Number,
    Positive,
    PositiveTime,
    Range,
    Section,
    SignedTime,
    Time,
    any_case,
    bounded,
    must,
    one_or_many,
)
from lambdaloop.config.process import ModelSpec
from lambdaloop.errors import InputError
from lambdaloop.pid import DERIVATIVE_GAIN, PID

Form = Annotated[Literal["isa", "series", "interacting", "parallel"], any_case]
Ms = Annotated[Number, bounded(1, above=True)]
PidGain = Annotated[
    Number, must(lambda gain: gain >= 0, "is negative. Gains are never negative: set `action`.")
]
IntegralTime = Annotated[
    SignedTime, must(lambda ti: ti > 0, "must be above 0. For no integral action, leave ti out.")
]

_PARALLEL_KEYS, _TIME_KEYS = ("kp", "ki", "kd"), ("kc", "ti", "td")


class Tuning(Section):
    rule: str = "auto"
    """An id from `lambdaloop rules`, or `auto` for the best that fits."""
    lam: PositiveTime | None = Field(None, alias="lambda")
    """The closed loop's time constant. Give this or `ms`."""
    ms: Ms | None = None
    """The wanted peak of the sensitivity. 1.6 if neither this nor `lambda` is given."""
    objective: Annotated[Literal["load", "setpoint"], any_case] = "load"
    """`auto` takes the rule with the least IAE for this kind of step."""
    structure: Annotated[Literal["pi", "pid", "pid-filter"], any_case] = "pid-filter"
    """The most that the controller may be."""
    form: Form | None = None
    """In which the gains are saved. By default that of `pid`, or `isa`."""
    max_noise_gain: Positive | None = None
    """`auto` passes over noisier rules. By default 10 times the ultimate gain."""
    half_rule: bool = False
    """Let a named rule reduce a model that it does not fit."""
    derivative_gain: Positive = DERIVATIVE_GAIN
    """A derivative that needs a filter gets one of td over this."""
    b: NotNegative | None = None
    """Setpoint weight of the proportional term. By default 1, or what `auto` chooses."""
    c: NotNegative = 0.0
    """Setpoint weight of the derivative term."""
    latency: Time = 0.0
    """Delay of the link, as `check --online` measures it."""


class Filter(Section):
    num: tuple[Number, ...] = (1.0,)
    """Up to three terms in ascending powers of s, starting at 1."""
    den: tuple[Number, ...] = (1.0,)
    """The same, for the denominator."""


class Pid(Section):
    form: Form | None = None
    """`interacting` is `series`. By default `isa`, or `parallel` where kp, ki or kd is given."""
    action: Annotated[Literal["reverse", "direct"], any_case] | None = None
    """`reverse`: the output falls as the measurement rises. By default what `model` calls for."""
    kc: PidGain | None = None
    """Gain of the ISA and series forms, in output units per measurement unit."""
    ti: IntegralTime | None = None
    """Integral time. Leave it out for no integral action."""
    td: Time | None = None
    """Derivative time."""
    kp: PidGain | None = None
    """Proportional gain of the parallel form."""
    ki: PidGain | None = None
    """Its integral gain, per second."""
    kd: PidGain | None = None
    """Its derivative gain, in seconds."""
    tf: Time | None = None
    """Derivative filter. By default td/10, where the controller needs one."""
    b: NotNegative = 1.0
    """Setpoint weight of the proportional term."""
    c: NotNegative = 0.0
    """Setpoint weight of the derivative term."""
    filter: Filter = Filter.model_construct()
    """A lead-lag filter on the whole controller."""

    @property
    def stated_form(self) -> str:
        return self.form or ("parallel" if self.given(*_PARALLEL_KEYS) else "isa")

    def build(self, process_gain: float | None) -> PID:
        """The signed controller. `process_gain` settles the action where the file does not."""
        form = self.stated_form
        own, foreign = (_PARALLEL_KEYS, _TIME_KEYS)[:: 1 if form == "parallel" else -1]
        if strays := self.given(*foreign):
            raise InputError(f"the {form} form takes {', '.join(own)}, not {', '.join(strays)}.")
        if not (self.kc or self.kp or self.ki or self.kd):
            raise InputError(f"needs {own[0]}, above 0.")
        if not self.action and not process_gain:
            raise InputError(
                "needs action: reverse (the output falls as the measurement rises) or direct."
            )
        sign = 1 if (self.action == "reverse" if self.action else (process_gain or 0) > 0) else -1
        options: dict[str, Any] = {"tf": self.tf, "b": self.b, "c": self.c}
        options |= {"filter_num": self.filter.num, "filter_den": self.filter.den}
        if form == "parallel":
            return PID(*(sign * (gain or 0.0) for gain in (self.kp, self.ki, self.kd)), **options)
        make = PID.isa if form == "isa" else PID.series
        return make(sign * (self.kc or 0.0), self.ti, self.td or 0.0, **options)


class Imc(Section):
    lam: PositiveTime | None = Field(None, alias="lambda")
    """The closed loop's time constant. Give this or `ms`."""
    ms: Ms | None = None
    """The wanted peak of the sensitivity."""
    filter: Annotated[Literal["step", "load"], any_case] = "step"
    """`load` recovers faster from a load on a slow process, and overshoots a setpoint step."""


class SchedulePoint(Section):
    at: Number
    """The value of the signal."""
    pid: Pid | None = None
    """The gains there."""
    model: ModelSpec | None = None
    """The model there, to tune from."""


class Schedule(Section):
    signal: Name = "pv"
    """`pv`, `sp` or `out` of this loop, a name from `signals`, or `LOOP.pv`, `.sp` or `.out`."""
    points: tuple[SchedulePoint, ...]
    """Two or more, with `at` rising. Gains are interpolated between them and held beyond."""


class Feedforward(Section):
    signal: Name
    """The measured disturbance: a name from `signals`, or `LOOP.pv`, `.sp` or `.out`."""
    model: ModelSpec | None = None
    """From the signal to the measurement. With the loop's model it gives the next four keys."""
    gain: Number | None = None
    """Output units per unit of the signal."""
    lead: Time = 0.0
    """A factor (T·s + 1). It needs a lag."""
    lag: Time = 0.0
    """A factor 1/(T·s + 1)."""
    delay: Time = 0.0
    """Rounded to whole periods."""
    limits: Range | None = None
    """On the contribution, which starts at 0. By default ± the output's span."""


class Override(Section):
    select: Annotated[Literal["low", "high"], any_case]
    """Whether the lowest or the highest output wins."""
    by: Annotated[tuple[Name, ...], one_or_many, must(bool, "needs at least one loop.")]
    """The loops that may take this loop's output over."""


class Ratio(Section):
    signal: Name
    """A name from `signals`, or `LOOP.pv`, `.sp` or `.out`."""
    value: Positive
    """The setpoint is this times the signal."""
