"""Whether two registered scans show the same anatomy, whatever their contrast."""

import numpy as np

from longitract.core.arrays import Array
from longitract.registration.pair import FEWEST_SHARED_POINTS
from longitract.registration.pyramid import Samples


def edge_agreement(a: Samples, b: Samples) -> float:
    """How parallel the two scans' edges run: 1 for copies, 0 by chance, NaN without overlap."""
    shared = a.weight * b.weight > 0.9
    if np.count_nonzero(shared) < FEWEST_SHARED_POINTS:
        return np.nan
    first, second = (_softened(s.gradients.compress(shared, axis=-1)) for s in (a, b))
    parallel = (_dot(first, second) ** 2).sum(axis=1)
    most = (_dot(first, first) * _dot(second, second)).sum(axis=1)
    # The mean squared cosine between unrelated directions is 1/3.
    return float((1.5 * parallel / (most + 1e-30) - 0.5).max())


def _softened(gradients: Array) -> Array:
    """Cap the gradients near their median length, so that the head's outline does not decide."""
    squares = _dot(gradients, gradients)
    middle = squares.shape[1] // 2
    typical = np.partition(squares, middle)[:, middle, None]
    return gradients / np.sqrt(squares + typical + 1e-12)[:, None]


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("cin,cin->cn", first, second)
