"""Correlation that resists coil shading, lesions and distortion."""

from typing import NamedTuple

import numpy as np

from longitract.core.arrays import Array
from longitract.registration.similarity import Slope, correlation

TUKEY_SDS = 4.685
_MAD_TO_SD = 1.4826
# The gain and the scale of the residuals are fitted on this many points.
_FIT_POINTS = 3000
# In units of mean intensity. It keeps weights finite when two scans are copies.
_LEAST_NOISE = 1e-3
_MOST_IMBALANCE = 0.8
P = dict(tau=1.0, rounds=2)


class RobustFit(NamedTuple):
    """The slope, and the spatial gradient (3, n) that it goes with."""

    slope: Slope
    gradient: Array


def robust_correlation(
    values: tuple[Array, Array],
    gradients: tuple[Array, Array],
    weight: Array,
    polynomials: Array,
    *,
    directed: bool,
) -> RobustFit:
    """Fit a - b = h (a + b) / 2 + c, with h a polynomial of position, under Tukey weights.

    The model is the same when the scans swap places. Unless `directed`, so is the gradient.
    """
    a, b = values
    mean, difference = 0.5 * (a + b), a - b
    steepness = np.einsum("in,in->n", *gradients).clip(0)
    some = slice(_FIT_POINTS)
    design = np.concatenate([polynomials[:, some] * mean[some], polynomials[:1, some]])
    inside = weight[some] > 0
    trust = weight[some]
    for _ in range(P["rounds"]):
        weighted = design * trust
        normal = (weighted @ design.T).astype(float)
        normal += np.eye(len(normal)) * (1e-6 * np.trace(normal) + 1e-30)
        gain = np.linalg.solve(normal, weighted @ difference[some]).astype(np.float32)
        residual = difference[some] - gain @ design
        noise, slip = _error_model(residual[inside], steepness[some][inside])
        trust = weight[some] * _tukey(residual, noise + slip * steepness[some])

    imbalance = gain[:-1] @ polynomials
    residual = difference - imbalance * mean - gain[-1]
    variance = noise + slip * steepness
    trust = weight * _tukey(residual, variance)
    if len(weight) > _FIT_POINTS:
        # One Newton step brings the gain to what all the points say.
        normal = ((design * trust[some]) @ design.T).astype(float) * (len(weight) / _FIT_POINTS)
        normal += np.eye(len(normal)) * (1e-4 * np.trace(normal) / len(normal) + 1e-30)
        pull = trust * residual
        fix = np.linalg.solve(normal, np.append(polynomials @ (pull * mean), pull.sum()))
        fix = fix.astype(np.float32)
        residual -= (fix[:-1] @ polynomials) * mean + fix[-1]

    half = (0.5 * imbalance).clip(-_MOST_IMBALANCE, _MOST_IMBALANCE)
    gradient = (1 + half) * gradients[1]
    if not directed:
        gradient += (1 - half) * gradients[0]
        gradient *= 0.5
    level, shares = mean[some], weight[some] / weight[some].sum()
    similarity = correlation(
        level + residual[some] / 2, level - residual[some] / 2, shares
    ).similarity
    return RobustFit(Slope(similarity, trust * residual, trust), gradient)


def _error_model(residual: Array, steepness: Array) -> tuple[float, float]:
    """Residual variance as noise + slip * steepness, from the flattest and steepest points."""
    order = steepness.argsort()
    third = len(order) // 3
    flat, steep = order[:third], order[-third:]
    low, high = _variance(residual[flat]), _variance(residual[steep])
    rise = float(steepness[steep[third // 2]] - steepness[flat[third // 2]])
    slip = P["tau"] * max(high - low, 0) / (rise + 1e-12)
    return low + _LEAST_NOISE**2, slip


def _variance(residual: Array) -> float:
    middle = len(residual) // 2
    return float(_MAD_TO_SD * np.partition(np.abs(residual), middle)[middle]) ** 2


def _tukey(residual: Array, variance: Array) -> Array:
    """Tukey's biweight over the variance."""
    return (1 - residual * residual / (TUKEY_SDS**2 * variance)).clip(0) ** 2 / variance
