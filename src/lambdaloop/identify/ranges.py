"""How far the true parameters may lie from the fitted ones.

Residuals of plant data are correlated, and the fit itself soaks up their slowest part. So the noise
is taken as white plus first-order, and each such noise is weighed by its restricted likelihood,
which allows for what the fit took. In the cosine transform each is a diagonal matrix.
"""

from typing import Any

import numpy as np
from scipy.fft import dct

from lambdaloop.identify.response import regressors
from lambdaloop.identify.search import Candidate, bounds
from lambdaloop.model import Model
from lambdaloop.sampling import Array

CONFIDENCE = 0.95
DRAWS = 4000


def ranges(best: Candidate, model: Model) -> dict[str, Any]:
    """Low and high of each parameter of `model`, in the form of the file's `uncertainty`."""
    count = len(best.dynamics)
    draws = np.r_[best.dynamics, best.gain] + _errors(best)[:, : count + 1]
    dynamics = np.clip(draws[:, :count], *bounds(best.trend, best.shape))

    def between(values: Array, fitted: float) -> list[float]:
        low, high = np.quantile(values, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
        return [min(float(low), fitted), max(float(high), fitted)]

    result: dict[str, Any] = {"gain": between(draws[:, count], model.gain)}
    if best.shape.lags == 1:
        result["lags"] = [between(np.exp(dynamics[:, 1]), model.lags[0])]
    elif best.shape.lags == 2:
        total, q = np.exp(dynamics[:, 1]), dynamics[:, 2]
        if model.second_order:
            tau, zeta = model.second_order
            result["second_order"] = {
                "tau": between(total * np.sqrt(q), tau),
                "zeta": between(0.5 / np.sqrt(q), zeta),
            }
        else:
            spread = np.sqrt(np.maximum(1 - 4 * q, 0))
            result["lags"] = [
                between(total * (1 + sign * spread) / 2, lag)
                for sign, lag in zip((1, -1), model.lags, strict=True)
            ]
    return result | {"delay": between(dynamics[:, 0], model.delay)}


def _sensitivities(best: Candidate) -> Array:
    """How the prediction changes with each of the dynamics, and then with each weight."""
    trend, shape = best.trend, best.shape
    columns = regressors(trend, shape, best.dynamics)
    # The decays of a free start have columns of their own, which span their changes too.
    forced = 1 + shape.lead
    base = columns[:, :forced] @ best.weights[:forced]
    slopes = []
    for step in np.diag([1e-3 * trend.period, 1e-4, 1e-4][: len(best.dynamics)]):
        moved = regressors(trend, shape, best.dynamics + step)[:, :forced] @ best.weights[:forced]
        slopes.append((moved - base) / step.sum())
    return np.column_stack([*slopes, columns])


def _errors(best: Candidate) -> Array:
    """Draws of the error in the parameters, one a row."""
    slopes = _sensitivities(best)
    rows, count = slopes.shape
    scale = np.linalg.norm(slopes, axis=0) + 1e-100
    spectra = dct(np.column_stack([slopes / scale, best.residuals]), axis=0, norm="ortho")
    del slopes
    edges = np.unique(np.r_[0, np.geomspace(1, rows, 80).round().astype(int)])
    grams = np.array([band.T @ band for band in np.split(spectra, edges[1:-1])])
    widths, frequency = np.diff(edges), np.pi * (edges[:-1] + edges[1:] - 1) / (2 * rows)
    ridge = 1e-12 * np.eye(count)
    inverse = np.linalg.inv(grams.sum(axis=0)[:count, :count] + ridge)
    freedom = max(rows - count, 1)

    noises = [np.ones(len(widths))]
    for memory in np.geomspace(0.5, rows / 2, 12):
        pole = np.exp(-1 / memory)
        coloured = (1 - pole**2) / (1 - 2 * pole * np.cos(frequency) + pole**2)
        noises += [1 + ratio * coloured for ratio in (0.03, 0.1, 0.3, 1, 3, 10, 30, 300, 1e4)]
    evidence, covariances = [], []
    for noise in noises:
        gram = np.tensordot(1 / noise, grams, 1)
        information, cross = gram[:count, :count] + ridge / noise.min(), gram[:count, count]
        left = max(gram[count, count] - cross @ np.linalg.solve(information, cross), 1e-200)
        volume = widths @ np.log(noise) + np.linalg.slogdet(information)[1]
        evidence.append(-0.5 * (volume + freedom * np.log(left)))
        middle = np.tensordot(noise, grams, 1)[:count, :count] + ridge
        covariances.append(left / freedom * inverse @ middle @ inverse)
    odds = np.exp(np.array(evidence) - max(evidence))
    odds[0] *= len(noises) / 2  # white noise is one kind against many, but no rarer for that

    random = np.random.default_rng(0)
    draws = []
    for share, covariance in zip(odds / odds.sum(), covariances, strict=True):
        if size := round(share * DRAWS):
            values, vectors = np.linalg.eigh(covariance)
            root = (vectors * np.sqrt(np.abs(values))) @ vectors.T
            draws.append(random.standard_t(freedom, (size, count)) @ root)
    return np.asarray(np.concatenate(draws) / scale)
