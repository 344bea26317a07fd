"""What a fit is made from."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from lambdaloop.errors import InputError
from lambdaloop.sampling import Array


@dataclass(frozen=True, eq=False)
class Record:
    """One loop's output and measurement, at times in seconds that never fall.

    NaN stands for no value: the output then keeps its last one, and the measurement is not used.
    `out_before` is the output at which the process rested before the first row, if that differs.
    """

    time: Array
    out: Array
    pv: Array
    _: KW_ONLY
    notes: tuple[str, ...] = ()
    out_before: float | None = None
    out_name: str = "out"
    pv_name: str = "pv"

    def __post_init__(self) -> None:
        for name in ("time", "out", "pv"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        if self.time.ndim != 1 or not self.time.shape == self.out.shape == self.pv.shape:
            raise InputError("time, out and pv must be arrays of one length.")
        if not np.isfinite(self.time).all() or (np.diff(self.time) < 0).any():
            raise InputError("time must be finite and must never fall.")

    def window(self, start: float | None, end: float | None) -> "Record":
        """The rows from `start` to `end`, which keep their times."""
        start, end = -np.inf if start is None else start, np.inf if end is None else end
        inside = (self.time >= start) & (self.time <= end)
        if not inside.any():
            raise InputError(
                f"No row lies between --from and --to: the record runs from {self.time[0]:g} s "
                f"to {self.time[-1]:g} s."
            )
        out = self.out[inside]
        earlier = self.out[(self.time < start) & np.isfinite(self.out)]
        if np.isnan(out[0]) and len(earlier):
            out[0] = earlier[-1]
        return replace(self, time=self.time[inside], out=out, pv=self.pv[inside])
