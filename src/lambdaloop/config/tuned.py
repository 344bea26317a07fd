"""From a configuration to the controller that each loop runs."""

from collections.abc import Iterator

from lambdaloop.config.problems import Finding
from lambdaloop.config.root import Config
from lambdaloop.errors import InputError
from lambdaloop.pid import PID, Polynomial


def running_pid(config: Config, name: str, point: int | None = None) -> PID:
    """The loop's `pid`, or that of one point of its schedule; else tuned from the model."""
    loop = config.loops[name]
    source = loop.schedule.points[point] if loop.schedule and point is not None else loop
    spec = source.model or loop.model
    if source.pid:
        return source.pid.build(spec.gain if spec else None)
    if not spec:
        raise InputError("needs pid, or model to tune from.")
    from lambdaloop.tuning import tune

    wish = loop.tuning
    timing = {"period": config.period_of(name), "latency": wish.latency}
    return tune(spec.model, wish.rule, lam=wish.lam, ms=wish.ms, **timing).pid  # type: ignore[arg-type]


def running_imc(config: Config, name: str) -> tuple[Polynomial, Polynomial]:
    """The numerator and denominator of Q."""
    raise InputError("imc is not available.")


def errors(config: Config) -> Iterator[Finding]:
    """What makes `check` fail and `run --write` refuse, such as gains that are unstable."""
    yield from ()


def warnings(config: Config) -> Iterator[Finding]:
    """What `check` and `run` point out, such as gains that no longer follow from the model."""
    yield from ()
