"""PID settings: the three forms and the lead-lag filter."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Self

from lambdaloop.errors import InputError, not_negative, number, numbers

Polynomial = tuple[float, ...]
"""Coefficients in ascending powers."""

DERIVATIVE_GAIN = 10
"""The default derivative filter is Td over this."""


@dataclass(frozen=True, init=False)
class PID:
    """u = F(s) · [kp·(b·r − y) + ki·(r − y)/s + kd·s·(c·r − y)/(tf·s + 1)]

    Gains carry the sign of the process gain. F is `filter_num` over `filter_den`, each in
    ascending powers of s, starting at 1. With `tf=None` the derivative gets a filter of Td/10 if
    the controller would be improper without one; the attribute `tf` is the value in use.

    >>> PID.isa(kc=2, ti=20, td=5)
    PID(kp=2.0, ki=0.1, kd=10.0, tf=0.5, b=1.0, c=0.0, filter_num=(1.0,), filter_den=(1.0,))
    """

    kp: float
    ki: float
    kd: float
    _: KW_ONLY
    tf: float
    b: float
    c: float
    filter_num: Polynomial
    filter_den: Polynomial

    def __init__(
        self,
        kp: float,
        ki: float = 0,
        kd: float = 0,
        *,
        tf: float | None = None,
        b: float = 1,
        c: float = 0,
        filter_num: Sequence[float] = (1,),
        filter_den: Sequence[float] = (1,),
    ) -> None:
        kp, ki, kd = number("kp", kp), number("ki", ki), number("kd", kd)
        num, den = _filter("filter_num", filter_num), _filter("filter_den", filter_den)
        if min(den) <= 0:
            raise InputError(f"filter_den {list(den)} is unstable: every term must be above 0.")
        if tf is None:
            tf = 0.0
            if kd and len(num) >= len(den):
                if not kp:
                    raise InputError("tf must be given when kp is 0, since there is no Td.")
                tf = abs(kd / kp) / DERIVATIVE_GAIN
        tf = not_negative("tf", tf)
        # The series form can leave kd a little on the other side of 0, but never kp·tf + kd.
        gains = (kp, ki, kp * tf * (1 + 1e-9) + kd)
        if min(gains) < 0 < max(gains):
            raise InputError("kp, ki and kd must share one sign, that of the process gain.")
        vars(self).update(
            kp=kp,
            ki=ki,
            kd=kd,
            tf=tf,
            b=not_negative("b", b),
            c=not_negative("c", c),
            filter_num=num,
            filter_den=den,
        )

    @classmethod
    def parallel(cls, kp: float, ki: float = 0, kd: float = 0, **options: Any) -> Self:
        """kp + ki/s + kd·s/(tf·s + 1)"""
        return cls(kp, ki, kd, **options)

    @classmethod
    def isa(cls, kc: float, ti: float | None = None, td: float = 0, **options: Any) -> Self:
        """kc·(1 + 1/(ti·s) + td·s/(tf·s + 1))"""
        kc, td = number("kc", kc), not_negative("td", td)
        return cls(kc, kc / _integral_time(ti), kc * td, **options)

    @classmethod
    def series(cls, kc: float, ti: float | None = None, td: float = 0, **options: Any) -> Self:
        """kc·(1 + 1/(ti·s))·(td·s + 1)/(tf·s + 1)"""
        kc, ti, td = number("kc", kc), _integral_time(ti), not_negative("td", td)
        # The filter is a part of the conversion, so its default comes from the Td as written.
        options["tf"] = tf = cls.isa(1, None, td, **options).tf
        if tf > ti + td:
            raise InputError(f"tf is {tf:g}, more than ti + td. Shorten the derivative filter.")
        kp = kc * (1 + (td - tf) / ti)
        return cls(kp, kc / ti, kc * td - kp * tf, **options)


class Polynomials(NamedTuple):
    """A controller with its fractions cleared: R(s)·u = T(s)·r − S(s)·y."""

    R: Polynomial
    S: Polynomial
    T: Polynomial


def polynomials(pid: PID) -> Polynomials:
    lag = (1.0, pid.tf) if pid.kd and pid.tf else (1.0,)

    def numerator(b: float, c: float) -> Polynomial:
        tf = lag[1] if len(lag) > 1 else 0.0
        terms = (pid.ki, b * pid.kp + pid.ki * tf, b * pid.kp * tf + c * pid.kd)
        return _trim(multiply(pid.filter_num, terms if pid.ki else terms[1:]))

    integrator = (0.0, 1.0) if pid.ki else (1.0,)
    denominator = multiply(pid.filter_den, lag, integrator)
    return Polynomials(denominator, numerator(1, 1), numerator(pid.b, pid.c))


def check_proper(pid: PID) -> None:
    """Refuse a controller that is fine for analysis, but that no computer can run."""
    R, S, T = polynomials(pid)
    if max(len(S), len(T)) > len(R):
        cure = "Set tf above 0" if pid.kd and not pid.tf else "Give the filter a lag for each lead"
        raise InputError(f"pid is improper: its gain grows without bound with frequency. {cure}.")


def multiply(*factors: Sequence[float]) -> Polynomial:
    """The product of polynomials. At this size plain Python is several times faster than NumPy."""
    product = [1.0]
    for factor in factors:
        terms = [0.0] * (len(product) + len(factor) - 1)
        for i, left in enumerate(product):
            for k, right in enumerate(factor):
                terms[i + k] += left * right
        product = terms
    return tuple(product)


def _trim(terms: Polynomial) -> Polynomial:
    while len(terms) > 1 and terms[-1] == 0:
        terms = terms[:-1]
    return terms


def _filter(name: str, given: object) -> Polynomial:
    terms = _trim(numbers(name, given))
    if not 1 <= len(terms) <= 3 or terms[0] != 1:
        raise InputError(
            f"{name} must be 1 to 3 terms in ascending powers of s, starting at 1, "
            f"such as [1, 10]; not {list(terms)}."
        )
    return terms


def _integral_time(ti: float | None) -> float:
    if ti is None:
        return float("inf")
    checked = number("ti", ti, infinite=True)
    if checked <= 0:
        raise InputError(f"ti is {checked:g}. For no integral action, leave ti out.")
    return checked
