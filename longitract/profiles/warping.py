"""Fast-marching alignment of curves to targets, and the mean reference of a group (equation 6)."""

import numpy as np

from longitract.core.arrays import Array, lengths
from longitract.profiles.frames import fit_rotations, turned
from longitract.profiles.marching import STIFFNESS, match_nodes
from longitract.profiles.sampling import known_mean, ratio
from longitract.profiles.tract_set import Curves

# Different people's tracts differ in direction far more than in FFDD, which would drown the better
# landmark. So the difference in size joins the difference of the vectors, with this weight.
SIZE_WEIGHT = 3.0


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
    """The fractional node of each curve at each node of its target, (row, node)."""
    return match_nodes(*between_people(curves, targets, stiffness), stiffness=stiffness)


def between_people(curves: Curves, targets: Curves, stiffness: float) -> tuple[Array, Array]:
    """What the dissimilarity map compares: the targets' features, then the curves'."""
    wanted, found = in_one_frame(curves, targets, stiffness)
    return (wanted, found) if wanted.shape[2] == 1 else (_with_size(wanted), _with_size(found))


def in_one_frame(curves: Curves, targets: Curves, stiffness: float) -> tuple[Array, Array]:
    """The targets' vectors and the curves' in the same frame, or their sizes if either has no more.

    Along a bend a slide looks like a turn of the head. So the frame is fitted to nodes first
    matched by size alone, which no turn can change.
    """
    wanted, sizes = targets.sizes[..., None], curves.sizes[..., None]
    if min(curves.vectors.shape[2], targets.vectors.shape[2]) == 1:
        return wanted, sizes
    framed = in_frame_of(curves, targets, match_nodes(wanted, sizes, stiffness=stiffness))
    return targets.vectors, framed.vectors


def mean_of_others(people: Curves, members: Array) -> Curves:
    """For each person, the mean curve of the members other than that person."""

    def leave_out(values: Array) -> Array:
        counted = np.isfinite(values) & members[:, None, None]
        own = np.where(counted, values, 0)
        return ratio(own.sum(axis=0) - own, counted.sum(axis=0) - counted)

    points = None if people.points is None else leave_out(people.points)
    return Curves(leave_out(people.vectors), points)


def _with_size(vectors: Array) -> Array:
    return np.concatenate([vectors, SIZE_WEIGHT * lengths(vectors)[..., None]], axis=2)
