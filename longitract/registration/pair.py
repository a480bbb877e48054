"""What one pair of scans adds to the cost: its similarity, and the Gauss-Newton model of it."""

from dataclasses import dataclass

import numpy as np

from longitract.core.arrays import Array
from longitract.registration.options import Metric
from longitract.registration.points import Points
from longitract.registration.pyramid import Samples
from longitract.registration.robust import robust_correlation
from longitract.registration.similarity import SLOPES, Slope

FEWEST_SHARED_POINTS = 60


@dataclass(frozen=True, eq=False)
class PairTerm:
    """The similarity, and its derivatives as the second scan's pose moves against the first's.

    `forces` (3, n) is each point's part in `gradient` (6); `hessian` (6, 6) is minus the second
    derivative. Without overlap the similarity is NaN and the rest is zero.
    """

    similarity: float
    gradient: Array
    hessian: Array
    forces: Array


def pair_term(
    a: Samples, b: Samples, points: Points, metric: Metric, *, directed: bool
) -> PairTerm:
    """Compare two scans where both have weight. Unless `directed`, both directions count."""
    weight = a.weight * b.weight
    hessian, forces = np.zeros((6, 6)), np.zeros((3, len(points)), np.float32)
    if np.count_nonzero(weight[:3000]) < FEWEST_SHARED_POINTS:
        return PairTerm(np.nan, np.zeros(6), hessian, forces)
    weight /= weight.sum()
    parts: list[tuple[Slope, Array]] = []
    for c in range(len(a.values)):
        if metric is Metric.ROBUST:
            values, gradients = (a.values[c], b.values[c]), (a.gradients[c], b.gradients[c])
            parts.append(
                robust_correlation(values, gradients, weight, points.polynomials, directed=directed)
            )
            continue
        parts.append((SLOPES[metric](a.values[c], b.values[c], weight), b.gradients[c]))
        if not directed:
            parts.append((SLOPES[metric](b.values[c], a.values[c], weight), -a.gradients[c]))
    for slope, spatial in parts:
        jacobian = points.motions(spatial * np.sqrt(slope.curvature))
        hessian += jacobian @ jacobian.T
        forces += slope.pull * spatial
    moments = (points.polynomials[:4] @ forces.T).astype(float)
    torque = (moments[1:] - moments[1:].T)[[1, 2, 0], [2, 0, 1]]
    similarity = float(np.mean([slope.similarity for slope, _ in parts]))
    return PairTerm(similarity, np.concatenate([torque, moments[0]]), hessian, forces)
