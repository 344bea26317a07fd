"""What scores are made from, added up scan by scan so that no trace need be kept."""

from typing import Any

from lambdaloop.kernel.jit import entry, inline
from lambdaloop.kernel.native import pick
from lambdaloop.kernel.tiles import record_type

SETTLED = 0.02
"""The share of a setpoint step within which a loop has settled."""

TALLY = record_type(
    # Settings. The ends are scans.
    step_from=int,
    step_until=int,
    target=float,
    tail_from=int,
    # State
    last_sp=float,
    last_out=float,
    # Sums over scans
    absolute=float,
    squared=float,
    timed=float,
    travel=float,
    peak=float,  # of the error
    # The setpoint step
    size=float,
    beyond=float,  # the furthest that the measurement went past the target, as a share of `size`
    settled_at=int,
    # The tail
    pv_low=float,
    pv_high=float,
    out_low=float,
    out_high=float,
    tail_error=float,
)


@entry
def add_trace(tallies: Any, trace: Any, first: int) -> None:
    """`trace[k, i]` begins with sp, pv and out of `tallies[i]` at the scan `first + k`."""
    for k in range(len(trace)):
        for i in range(len(tallies)):
            add_scan(tallies[i], first + k, trace[k, i, 0], trace[k, i, 1], trace[k, i, 2])


@inline
def add_scan(tally: Any, scan: int, sp: float, pv: float, out: float) -> None:
    error = abs(sp - pv)
    tally.absolute += error
    tally.squared += error * error
    tally.timed += (scan + 0.5) * error
    tally.travel += abs(out - tally.last_out)
    tally.peak = pick(error > tally.peak, error, tally.peak)
    if tally.step_from <= scan < tally.step_until:
        if scan == tally.step_from:
            tally.size = tally.target - tally.last_sp
        off = (pv - tally.target) / tally.size
        tally.beyond = pick(off > tally.beyond, off, tally.beyond)
        if not abs(off) <= SETTLED:
            tally.settled_at = scan + 1
    if scan >= tally.tail_from:
        tally.pv_low, tally.pv_high = min(tally.pv_low, pv), max(tally.pv_high, pv)
        tally.out_low, tally.out_high = min(tally.out_low, out), max(tally.out_high, out)
        tally.tail_error = max(tally.tail_error, error)
    tally.last_sp, tally.last_out = sp, out
