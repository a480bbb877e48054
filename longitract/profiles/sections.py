"""Where a bundle's fibres cross the flux-maximising plane of each node."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from longitract.core.arrays import Array, lengths, unit
from longitract.core.bundle import Bundle
from longitract.core.errors import InputError
from longitract.profiles.mean_fibre import mean_fibre, nearest_nodes, resample_fibres
from longitract.profiles.orientation import orient_bundle

DEFAULT_NODES = 100
# Every fibre is resampled to this many points, so its own spacing has no influence.
_POINTS = 129
# The search for a crossing starts from the nearest of every eighth point.
_LANDMARK_STEP = 8
_SHORTEST_FIBRE_MM = 1e-3
# A plane that turns by less than this moves a crossing 10 mm from the node by 0.01 mm.
_SETTLED_RADIANS = 1e-3
_MOST_TURNS = 12


@dataclass(frozen=True, eq=False)
class Sections:
    """The nodes (node, 3) of a bundle, and its crossings listed node after node.

    Crossing c belongs to `node[c]`, lies at `positions[:, c]` and has the unit `tangents[:, c]`.
    """

    points: Array
    arc_mm: Array
    normals: Array
    node: Array
    positions: Array
    tangents: Array

    def total(self, values: Array) -> Array:
        """The sum at each node of one value per crossing."""
        starts = np.searchsorted(self.node, np.arange(len(self.points) + 1))
        crossed = np.diff(starts) > 0
        sums = np.zeros(len(self.points))
        sums[crossed] = np.add.reduceat(values, starts[:-1][crossed], dtype=np.float64)
        return sums

    def only(self, chosen: Array) -> Sections:
        """The same nodes with the flagged crossings."""
        positions, tangents = self.positions[:, chosen], self.tangents[:, chosen]
        return replace(self, node=self.node[chosen], positions=positions, tangents=tangents)


def cut_sections(bundle: Bundle, *, nodes: int = DEFAULT_NODES, oriented: bool = False) -> Sections:
    """Cut a bundle at equally spaced nodes of its mean fibre.

    With `oriented`, the fibres already run alike and node 0 lies where they start.
    """
    if nodes < 2:
        raise InputError(f"A profile needs at least 2 nodes, not {nodes}.")
    bundle = measurable_fibres(bundle)
    if not len(bundle):
        raise InputError(
            f"{bundle.name}: has no fibre with two distinct points, so it has no profile. "
            "Check the tracking and the regions that made it."
        )
    resampled = resample_fibres(bundle if oriented else orient_bundle(bundle), _POINTS)
    points, arc_mm, headings = mean_fibre(resampled, nodes)
    fibres = _Fibres(resampled, points)
    planes = [fibres.flux_plane(*start) for start in zip(points, unit(headings), strict=True)]
    normals, positions, tangents = zip(*planes, strict=True)
    node = np.repeat(np.arange(nodes), [crossings.shape[1] for crossings in positions])
    return Sections(
        points, arc_mm, np.array(normals), node, np.hstack(positions), np.hstack(tangents)
    )


def measurable_fibres(bundle: Bundle) -> Bundle:
    """The fibres that have a finite length above zero, without their point data."""
    bundle = replace(bundle, point_data={})
    broken = ~np.isfinite(bundle.points)
    if broken.any():
        bad = np.bincount(bundle.fibre_of_point(), broken.any(axis=1), len(bundle))
        bundle = bundle.select(bad == 0)
    long_enough = bundle.lengths_mm() > _SHORTEST_FIBRE_MM
    return bundle if long_enough.all() else bundle.select(long_enough)


class _Fibres:
    """Resampled fibres, laid out so that one plane's crossings are close together in memory."""

    def __init__(self, resampled: Array, nodes: Array) -> None:
        self._count = len(resampled)
        self._centre = nodes.mean(axis=0).astype(np.float32)
        points = np.ascontiguousarray(resampled.transpose(2, 1, 0))
        points -= self._centre[:, None, None]
        self._points = points.reshape(3, -1)
        self._tangents = np.gradient(points, axis=1).reshape(3, -1)
        steps = np.diff(points, axis=1)
        self._step_mm = np.sqrt(np.einsum("ikf,ikf->kf", steps, steps).max(axis=0))

        landmarks = resampled[:, ::_LANDMARK_STEP]
        self._off_axis_mm = lengths(landmarks - nodes[nearest_nodes(landmarks, nodes)]).T.ravel()
        landmarks = (landmarks - self._centre).reshape(-1, 3)
        self._landmarks = np.vstack([landmarks.T, -0.5 * lengths(landmarks) ** 2])

    def flux_plane(self, node: Array, normal: Array) -> tuple[Array, Array, Array]:
        """The normal, crossings and tangents of the plane through a node with the most flux.

        For fixed crossings the best normal is their mean tangent; they then move with the plane.
        """
        node = (node - self._centre).astype(np.float32)
        closeness = np.append(node, np.float32(1)) @ self._landmarks
        nearest = closeness.reshape(self._count, -1).argmax(axis=1)
        segment = np.minimum(nearest * _LANDMARK_STEP, _POINTS - 2)
        for _ in range(_MOST_TURNS):
            fibre, fraction = self._walk_to_plane(segment, node, normal.astype(np.float32))
            index = segment[fibre] * self._count + fibre
            positions = self._between(self._points, index, fraction)
            tangents = self._between(self._tangents, index, fraction)
            belongs = self._belongs(positions - node[:, None], fibre, segment[fibre])
            tangents *= belongs / np.maximum(_norms(tangents), np.float32(1e-12))
            previous, normal = normal, unit(tangents.sum(axis=1, dtype=np.float64))
            if not normal.any() or lengths(normal - previous) < _SETTLED_RADIANS:
                break
        positions += self._centre[:, None]
        return normal, positions.compress(belongs, axis=1), tangents.compress(belongs, axis=1)

    def _walk_to_plane(self, segment: Array, node: Array, normal: Array) -> tuple[Array, Array]:
        """Move each fibre's `segment` to its next forward crossing; say which fibres have one.

        A fibre h mm from the plane is at least h mm from crossing it, so no stride skips one.
        """
        fraction = np.full(self._count, np.nan, np.float32)
        walking = np.arange(self._count)
        while len(walking):
            at = segment[walking]
            index = at * self._count + walking
            start = normal @ self._points.take(index, axis=1) - normal @ node
            stop = normal @ self._points.take(index + self._count, axis=1) - normal @ node
            back, on = start > 0, stop <= 0
            fraction[walking] = np.where(
                back | on, np.nan, start / np.minimum(start - stop, -1e-12)
            )
            stride = (np.where(back, start, -stop) / self._step_mm[walking]).astype(np.intp) + 1
            to = np.clip(np.where(back, at - stride, at + stride * on), 0, _POINTS - 2)
            segment[walking] = to
            walking = walking[to != at]
        crossing = np.flatnonzero(fraction >= 0)
        return crossing, fraction[crossing]

    def _between(self, values: Array, index: Array, fraction: Array) -> Array:
        start = values.take(index, axis=1)
        return start + fraction * (values.take(index + self._count, axis=1) - start)

    def _belongs(self, from_node: Array, fibre: Array, segment: Array) -> Array:
        """False for a crossing that is twice as near to another stretch of the mean fibre."""
        landmark = (segment + _LANDMARK_STEP // 2) // _LANDMARK_STEP
        off_axis = self._off_axis_mm[landmark * self._count + fibre]
        return _norms(from_node) <= 2 * off_axis + _LANDMARK_STEP * self._step_mm[fibre]


def _norms(vectors: Array) -> Array:
    return np.sqrt(np.einsum("in,in->n", vectors, vectors))
