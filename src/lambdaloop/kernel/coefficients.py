"""From a `PID` and a period to the numbers that `law.py` multiplies by.

Tustin's rule is applied to the controller as one transfer function, in powers of Δ = z − 1.
Coefficients in z itself would lose the integrator to rounding when the period is 1 ms and a lag is
an hour.
"""

import cmath
import math
from functools import lru_cache

from lambdaloop.errors import InputError
from lambdaloop.pid import PID, Polynomial, check_proper, multiply, polynomials

ORDER = 4

# Where each group starts in a loop's column of coefficients.
T, S, R, A = 0, ORDER, 2 * ORDER, 3 * ORDER
K_SP, K_PV = 4 * ORDER, 4 * ORDER + 1
COUNT = K_PV + 1

_LEAST_DAMPING, _GOOD_DAMPING = 0.3, 0.7


@lru_cache(maxsize=1024)
def coefficients(pid: PID, period: float, tracking_time: float | None = None) -> Polynomial:
    check_proper(pid)
    continuous = polynomials(pid)
    n = len(continuous.R) - 1
    r, s, t = (_tustin(terms, n, period) for terms in continuous)
    r, s, t = ([term / r[0] for term in terms] for terms in (r, s, t))
    if pid.ki:
        a = _tustin(_anti_windup(pid, period, tracking_time), n, period)
        k_sp = k_pv = pid.ki * period
        in_level = [here + before for here, before in zip(r, [0.0, *r], strict=False)]
    else:
        a, k_sp, k_pv, in_level = r, pid.b * pid.kp, pid.kp, r
    rows = (
        [t[i] - k_sp * in_level[i] for i in range(n)],
        [s[i] - k_pv * in_level[i] for i in range(n)],
        r[:n] if pid.ki else [],
        [term / a[0] for term in a[1:]],
    )
    result = (*(term for row in rows for term in row + [0.0] * (ORDER - len(row))), k_sp, k_pv)
    if not all(map(math.isfinite, result)):
        raise InputError("pid has gains or times too large to compute with. Check their units.")
    return result


def keeps_state(old: PID, new: PID) -> bool:
    """Whether the state still means the same: no pole came, went or moved more than twofold."""
    before, after = _poles(old), _poles(new)
    return len(before) == len(after) and all(
        abs(p - q) <= min(abs(p), abs(q)) * (1 + 1e-9) for p, q in zip(before, after, strict=True)
    )


def _tustin(terms: Polynomial, n: int, period: float) -> list[float]:
    """Put s = Δ/(period·(1 + Δ/2)) and multiply by (1 + Δ/2)ⁿ. Highest power first."""
    result = [0.0] * (n + 1)
    for k, term in enumerate(terms):
        for m in range(n - k + 1):
            result[n - k - m] += term / period**k * math.comb(n - k, m) / 2**m
    return result


def _anti_windup(pid: PID, period: float, tracking_time: float | None) -> Polynomial:
    """The poles with which the state recovers while the output is not the one asked for.

    Back-calculation leaves a controller with a lead a slow tail, so that one is conditioned: it
    recovers with its own zeros. Conditioning would take the braking out of a plain derivative.
    """
    denominator = polynomials(pid).R
    if len(pid.filter_num) > 1 and tracking_time is None:
        tf = pid.tf if pid.kd else 0.0
        zeros = (1.0, pid.kp / pid.ki + tf, (pid.kp * tf + pid.kd) / pid.ki)
        poles = multiply(_damped(pid.filter_num), _damped(zeros))
        lag = pid.filter_den[1] if len(pid.filter_den) > 1 else period
        return multiply(poles, *[(1.0, lag)] * (len(denominator) - len(poles)))
    if tracking_time is None:
        # √(Ti·Td) for a PID, and Ti for a PI
        tracking_time = math.sqrt(pid.kd / pid.ki) if pid.kd * pid.ki > 0 else pid.kp / pid.ki
    return multiply(denominator[1:], (1.0, max(tracking_time, period)))


def _damped(factor: Polynomial) -> Polynomial:
    """1 + a·s + b·s² with its frequencies kept, but stable and free of ringing."""
    _, a, b = (*factor, 0.0, 0.0)[:3]
    if not b:
        return (1.0, abs(a)) if a else (1.0,)
    if b < 0:
        return 1.0, math.sqrt(a * a - 4 * b), -b
    damping = a / (2 * math.sqrt(b))
    if damping < _LEAST_DAMPING:
        damping = max(-damping, _GOOD_DAMPING)
    return 1.0, 2 * damping * math.sqrt(b), b


def _poles(pid: PID) -> list[complex]:
    poles = [0j] * bool(pid.ki)
    if pid.kd and pid.tf:
        poles.append(-1 / pid.tf)
    if len(pid.filter_den) == 2:
        poles.append(-1 / pid.filter_den[1])
    elif len(pid.filter_den) == 3:
        _, a, b = pid.filter_den
        root = -(a + cmath.sqrt(a * a - 4 * b)) / 2
        poles += [root / b, 1 / root]
    return sorted(poles, key=lambda pole: (round(math.log1p(abs(pole)), 12), pole.imag))
