"""The plants of a loop's `uncertainty`: the corners of its ranges, then a seeded sample."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from lambdaloop.config.loop import Loop
from lambdaloop.config.process import model_data
from lambdaloop.model import Model

MOST_CORNERS = 1024
"""Where there are more, this many are drawn."""


class Family:
    """Gives each plant as it is asked for, so that a million need no more than their numbers."""

    def __init__(self, loop: Loop) -> None:
        spread, nominal = loop.uncertainty, loop.plant_model
        assert spread and nominal
        self._loop, self._nominal = loop, nominal
        ranges = [spread.gain, spread.delay, *(spread.lags or [None] * len(nominal.lags))]
        if nominal.second_order:
            pair = spread.second_order
            ranges += [pair.tau, pair.zeta] if pair else [None, None]
        fixed = (nominal.gain, nominal.delay, *nominal.lags, *(nominal.second_order or ()))
        low, high = np.array([r or (x, x) for r, x in zip(ranges, fixed, strict=True)]).T
        random = np.random.default_rng(spread.seed)
        corners: Any
        if 2 ** int((low < high).sum()) > MOST_CORNERS:
            corners = np.where(random.random((MOST_CORNERS, len(low))) < 0.5, low, high)
        else:
            corners = np.array([*product(*(sorted({*e}) for e in zip(low, high, strict=True)))])
        drawn = random.uniform(low, high, (spread.samples if len(corners) > 1 else 0, len(low)))
        for i in np.flatnonzero(low < high):  # few digits, so that the worst plant reads well
            drawn[:, i] = drawn[:, i].round(min(300, 3 - math.floor(math.log10(high[i] - low[i]))))
        self.corners = len(corners)
        self._values = np.concatenate([corners, drawn.clip(low, high)])

    def __len__(self) -> int:
        return len(self._values)

    def model(self, i: int) -> Model:
        gain, delay, *rest = self._values[i].tolist()
        lags: Sequence[float] = rest[: len(self._nominal.lags)]
        pair: Any = tuple(rest[len(lags) :]) or None
        return replace(self._nominal, gain=gain, delay=delay, lags=lags, second_order=pair)

    def as_plant(self, i: int) -> dict[str, Any]:
        """What to write as the loop's `plant`, to simulate this one."""
        model = model_data(self.model(i))
        stated = self._loop.plant.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        return model | {key: value for key, value in stated.items() if key not in model}
