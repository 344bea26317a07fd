"""Telling when a noisy measurement is at rest, with no knowledge of how quick the process is."""

import math
from itertools import pairwise

import numpy as np

SETTLED, MOST_DOUBT = 0.04, 0.08
"""Of a step's response: how much of it may still be moving, and how much noise may hide."""
FEWEST_SCANS = 32


class Watch:
    """The measurements since some moment. It takes a constant time for each."""

    def __init__(self) -> None:
        self._sums = [0.0]
        self._last = math.nan
        self._resolution = math.inf

    def __len__(self) -> int:
        return len(self._sums) - 1

    def add(self, pv: float) -> None:
        if abs(pv - self._last) > 0:
            self._resolution = min(self._resolution, abs(pv - self._last))
        self._sums.append(self._sums[-1] + pv)
        self._last = pv

    def means(self, scans: int, parts: int) -> list[float]:
        """Of equal parts of the last `scans`."""
        size = scans // parts
        ends = [self._sums[-1 - size * part] for part in range(parts, -1, -1)]
        return [(end - start) / size for start, end in pairwise(ends)]

    def noise(self, scans: int) -> float:
        """The standard deviation of the last `scans`, about their trend."""
        values, ramp = np.diff(self._sums[-scans - 1 :]), np.linspace(-1, 1, scans)
        return float(np.std(values - ramp * (values @ ramp) / (ramp @ ramp)))

    def is_steady(self, scans: int, slack: float) -> bool:
        """Over the last `scans`, it moved by less than its noise or than `slack`."""
        if len(self) < scans:
            return False
        thirds = self.means(scans, 3)
        return max(thirds) - min(thirds) <= max(self.noise(scans), slack)

    def response(self, origin: float, noise: float, coarsest: float) -> float:
        """How far it has come from `origin`. 0 if noise or a few counts of a converter could do it.

        `coarsest` is the largest change that may be one count.
        """
        if len(self) < FEWEST_SCANS:
            return 0.0
        moved = abs(self.means(len(self) // 8, 1)[0] - origin)
        least = max(self._doubt(noise) / MOST_DOUBT, 3 * min(self._resolution, coarsest))
        return moved if moved > least else 0.0

    def has_settled(self, response: float, noise: float) -> bool:
        """The later half of the time has brought next to nothing more of `response`."""
        if not response or len(self) < FEWEST_SCANS:
            return False
        quarters = self.means(len(self) // 2, 4)
        return max(quarters) - min(quarters) <= SETTLED * response + self._doubt(noise)

    def _doubt(self, noise: float) -> float:
        return 3 * noise / math.sqrt(len(self) // 8)
