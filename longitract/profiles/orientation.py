"""Which way each fibre runs, and which end of a bundle is node 0."""

import numpy as np

from longitract.core.arrays import Array
from longitract.core.bundle import Bundle
from longitract.profiles.mean_fibre import nearest_nodes, resample_fibres

_SIDES = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))
_SKETCH_POINTS = 17
_REFINEMENTS = 3


def orient_bundle(bundle: Bundle) -> Bundle:
    """The bundle with every fibre running away from its inferior, posterior or left end."""
    if not len(bundle):
        return bundle
    return bundle.flipped(runs_backwards(resample_fibres(bundle, _SKETCH_POINTS)))


def runs_backwards(sketch: Array) -> Array:
    """Which fibres, given at a few equally spaced points (fibre, n, 3), run towards node 0.

    Neither the order of the fibres nor the way they are stored has any influence on the result.
    """
    sketch = sketch.astype(np.float64)
    steps = np.gradient(sketch, axis=1)
    # Reversal negates this part of a fibre, so its main axis tells the two ways apart.
    odd = (sketch - sketch[:, ::-1]).reshape(len(sketch), -1)
    backwards = odd @ np.linalg.eigh(odd.T @ odd)[1][:, -1] < 0
    # A fibre that covers only one arm of a U is placed by how it advances along the mean.
    for _ in range(_REFINEMENTS):
        mean = np.where(backwards[:, None, None], sketch[:, ::-1], sketch).mean(axis=0)
        tangents = np.gradient(mean, axis=0)[nearest_nodes(sketch, mean)]
        retreats = np.einsum("fki,fki->f", steps, tangents) < 0
        if np.array_equal(retreats, backwards):
            break
        backwards = retreats
    span = mean[-1] - mean[0]
    return backwards ^ (span[np.abs(span).argmax()] < 0)


def name_ends(first: Array, last: Array) -> tuple[str, str]:
    """What to call two end points, such as inferior and superior."""
    span = last - first
    axis = int(np.abs(span).argmax())
    low, high = _SIDES[axis]
    return (low, high) if span[axis] >= 0 else (high, low)
