"""A scan smoothed to one width, and its values and gradients at any points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from longitract.core.arrays import Array
from longitract.core.rigid import Rigid
from longitract.registration.foreground import Head, voxel_axes
from longitract.registration.smoothing import Axes, blur, thinned

# The finest width in voxels. It includes the blur of the voxel and of interpolation, which
# together come to half a voxel.
_FINEST_VOXELS = 0.78
_OWN_BLUR_VOXELS = 0.5
_LEAST_SMOOTHING_VOXELS = 0.4
# Widths as shares of the head's radius: 7.2, 3.6, 2.4 and at least 1.2 mm for an adult.
_COARSE_SHARE, _MIDDLE_SHARE, _FOLDS_SHARE, _FINEST_SHARE = 1 / 10, 1 / 20, 1 / 30, 1 / 60
_DEPTH_SHARE = 1 / 12


@dataclass(frozen=True, eq=False)
class Samples:
    """A scan at n points: `values` (contrast, n), `gradients` (contrast, 3, n), and see `Level`."""

    values: Array
    gradients: Array
    weight: Array
    depth: Array

    def __getitem__(self, part: slice) -> Samples:
        return Samples(
            self.values[:, part], self.gradients[..., part], self.weight[part], self.depth[part]
        )


@dataclass(frozen=True, eq=False)
class Level:
    """Smoothed `values` (contrast, i, j, k), and a `weight` that fades to 0 outside the head.

    `depth` rises from 0 at the head's surface to 1 about a centimetre inside.
    """

    values: Array
    weight: Array
    depth: Array
    world_to_voxel: Array

    def weight_at(self, points: Array, frame_to_scan: Rigid) -> Array:
        """The weight at points (3, n) of a frame."""
        return self.weight.take(self._nearest(self._voxels(points, frame_to_scan)))

    def sample(self, points: Array, frame_to_scan: Rigid) -> Samples:
        """Trilinear values at points (3, n) of a frame, with their gradients in that frame."""
        voxels = self._voxels(points, frame_to_scan)
        corner = np.floor(voxels)
        index = self._flat_index(corner)
        u, v, w = voxels - corner
        _, rows, columns = self.weight.shape
        to_frame = (self.world_to_voxel @ frame_to_scan.matrix)[:3, :3].T.astype(np.float32)
        values = np.empty((len(self.values), len(index)), np.float32)
        slopes = np.empty((len(self.values), 3, len(index)), np.float32)
        starts = (0, rows * columns, columns, rows * columns + columns)
        for contrast, volume in enumerate(self.values.reshape(len(self.values), -1)):
            edges = np.empty((2, 4, len(index)), np.float32)
            for edge, start in enumerate(starts):
                volume[start:].take(index, out=edges[0, edge], mode="clip")
                volume[start + 1 :].take(index, out=edges[1, edge], mode="clip")
            # Collapse one axis at a time; the second row carries the derivative along k.
            edges[1] -= edges[0]
            edges[0] += w * edges[1]
            along_j = edges[:, 2:] - edges[:, :2]
            faces = edges[:, :2] + v * along_j
            along_i = faces[:, 1] - faces[:, 0]
            values[contrast], slopes[contrast, 2] = faces[:, 0] + u * along_i
            slopes[contrast, 1] = along_j[0, 0] + u * (along_j[0, 1] - along_j[0, 0])
            slopes[contrast, 0] = along_i[0]
        nearest = self._nearest(voxels)
        return Samples(
            values, to_frame @ slopes, self.weight.take(nearest), self.depth.take(nearest)
        )

    def _voxels(self, points: Array, frame_to_scan: Rigid) -> Array:
        """Points outside the block stop on its faces, where the weight is 0."""
        matrix = (self.world_to_voxel @ frame_to_scan.matrix).astype(np.float32)
        voxels = matrix[:3, :3] @ points
        voxels += matrix[:3, 3:]
        for row, size in zip(voxels, self.weight.shape, strict=True):
            row.clip(0, size - 1.001, out=row)
        return voxels

    def _flat_index(self, whole_voxels: Array) -> Array:
        i, j, k = whole_voxels.astype(np.int32)
        return ((i * self.weight.shape[1] + j) * self.weight.shape[2] + k).astype(np.intp)

    def _nearest(self, voxels: Array) -> Array:
        return self._flat_index(voxels + np.float32(0.5))


def head_radius_mm(heads: Sequence[Head]) -> float:
    """The radius of a ball as large as the typical head of the series."""
    volumes = sorted(head.volume_mm3 for head in heads)
    return float((3 * volumes[len(volumes) // 2] / (4 * np.pi)) ** (1 / 3))


def level_widths_mm(heads: Sequence[Head]) -> tuple[float, float, float, float]:
    """The Gaussian widths that all scans share: coarse, middle, fine, and that of cortical folds."""
    radius = head_radius_mm(heads)
    voxel = max(float(np.prod(head.grid.spacing)) ** (1 / 3) for head in heads)
    fine = max(_FINEST_VOXELS * voxel, _FINEST_SHARE * radius)
    middle = max(_MIDDLE_SHARE * radius, 1.3 * fine)
    folds = _FOLDS_SHARE * radius if _FOLDS_SHARE * radius > 1.15 * fine else fine
    return max(_COARSE_SHARE * radius, 1.3 * middle), middle, fine, folds


def build_level(head: Head, width_mm: float, *, tight: bool) -> Level:
    """Smooth a scan so that it has the resolution `width_mm`, whatever its voxels.

    With `tight`, the weight stays within a mask that the caller gave.
    """
    spacing, source = head.grid.spacing, voxel_axes(head.grid)
    missing = np.maximum(width_mm**2 - (_OWN_BLUR_VOXELS * spacing) ** 2, 0)
    sigma = np.maximum(np.sqrt(missing), _LEAST_SMOOTHING_VOXELS * spacing)
    margin_mm = max(width_mm, head_radius_mm([head]) * _MIDDLE_SHARE)
    axes = thinned(_around_region(head, 3 * margin_mm), 0.8 * width_mm)
    values = np.stack([blur(contrast, source, axes, sigma) for contrast in head.contrasts])

    if head.masked and tight:
        weight = np.clip(2 * blur(head.region, head.region_axes, axes, sigma) - 1, 0, 1)
    else:
        # Reach past the region, as the head's own edge is its strongest landmark.
        spread = blur(head.region, head.region_axes, axes, margin_mm)
        weight = np.clip(4 * spread - 0.4, 0, 1)
    for dimension, (whole, axis) in enumerate(zip(source, axes, strict=True)):
        # Smoothing is one-sided at a face of the scan, which would pull the faces together.
        fade = np.clip(np.minimum(axis, whole[-1] - axis) / sigma[dimension] - 0.5, 0, 1)
        fade[[0, -1]] = 0
        np.moveaxis(weight, dimension, -1)[...] *= fade.astype(np.float32)
    if head.known is not None:
        known = blur(head.known, source, axes, sigma)
        values /= np.maximum(known, 0.01)
        weight *= np.clip(5 * known - 4, 0, 1)

    typical = np.abs(values).reshape(len(values), -1) @ weight.ravel() / max(weight.sum(), 1)
    values /= np.where(typical > 0, typical, 1).astype(np.float32)[:, None, None, None]
    inwards = blur(head.region, head.region_axes, axes, head_radius_mm([head]) * _DEPTH_SHARE)
    depth = np.clip(2.7 * (inwards - 0.6), 0, 1)
    return Level(values, weight, depth, np.linalg.inv(head.affine_of(axes)))


def _around_region(head: Head, margin_mm: float) -> Axes:
    axes = []
    for dimension, whole in enumerate(voxel_axes(head.grid)):
        others = tuple({0, 1, 2} - {dimension})
        held = head.region_axes[dimension][head.region.any(axis=others)]
        reach = max(margin_mm, 2.5 * head.grid.spacing[dimension])
        axes.append(whole[(whole >= held[0] - reach) & (whole <= held[-1] + reach)])
    return axes
