"""Fast-marching alignment of curves to targets, and the mean reference of a group (equation 6)."""

import numpy as np

from longitract.core.arrays import Array
from longitract.profiles.frames import fit_rotations, levelled, turned
from longitract.profiles.marching import STIFFNESS, match_nodes
from longitract.profiles.sampling import known_mean, ratio
from longitract.profiles.tract_set import Curves


def in_frame_of(curves: Curves, targets: Curves, positions: Array | None = None) -> Curves:
    """Curves moved rigidly so that their mean fibres, read at `positions`, lie on the targets'."""
    if curves.points is None or targets.points is None:
        return curves
    matched = curves.points if positions is None else curves.at(positions).points
    assert matched is not None
    rotations = fit_rotations(matched, targets.points)
    points = turned(curves.points, rotations)
    points += np.nan_to_num(
        known_mean(targets.points - turned(matched, rotations), axis=1)[:, None]
    )
    is_vector = curves.vectors.shape[2] > 1
    return Curves(turned(curves.vectors, rotations) if is_vector else curves.vectors, points)


def warp_to(curves: Curves, targets: Curves, *, stiffness: float = STIFFNESS) -> Array:
    """The fractional node of each curve at each node of its target, (row, node).

    Along a bend a slide looks like a turn, so vectors are matched again once the frame has been
    fitted to the first match.
    """
    positions = None
    for _ in range(2 if curves.vectors.shape[2] > 1 else 1):
        vectors = levelled(in_frame_of(curves, targets, positions).vectors, targets.vectors)
        positions = match_nodes(targets.vectors, vectors, stiffness=stiffness)
    assert positions is not None
    return positions


def mean_of_others(people: Curves, members: Array) -> Curves:
    """For each person, the mean curve of the members other than that person."""

    def leave_out(values: Array) -> Array:
        counted = np.isfinite(values) & members[:, None, None]
        own = np.where(counted, values, 0)
        return ratio(own.sum(axis=0) - own, counted.sum(axis=0) - counted)

    points = None if people.points is None else leave_out(people.points)
    return Curves(leave_out(people.vectors), points)
