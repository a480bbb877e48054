"""Regions of interest, in RAS mm."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from longitract.core.arrays import Array, apply_affine, lengths
from longitract.core.image import Image


@dataclass(frozen=True, eq=False)
class Box:
    """The cube from -1 to 1, placed by the 4 x 4 matrix `unit_to_world`."""

    unit_to_world: Array

    @classmethod
    def between(cls, low: Array, high: Array) -> Box:
        """The box along the RAS axes with these opposite corners."""
        matrix = np.diag([*(np.abs(np.subtract(high, low)) / 2), 1.0])
        matrix[:3, 3] = np.add(high, low) / 2
        return cls(matrix)

    def contains(self, points: Array) -> Array:
        """Which points (n, 3) are inside."""
        return np.abs(apply_affine(np.linalg.inv(self.unit_to_world), points)).max(axis=1) <= 1

    def transformed(self, affine: Array) -> Box:
        """The region moved by a 4 x 4 matrix."""
        return Box(affine @ self.unit_to_world)


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The ball of radius 1, placed by the 4 x 4 matrix `unit_to_world`."""

    unit_to_world: Array

    @classmethod
    def sphere(cls, centre: Array, radius_mm: float) -> Ellipsoid:
        """The sphere of this centre and radius."""
        matrix = np.diag([radius_mm, radius_mm, radius_mm, 1.0])
        matrix[:3, 3] = centre
        return cls(matrix)

    def contains(self, points: Array) -> Array:
        """Which points (n, 3) are inside."""
        return lengths(apply_affine(np.linalg.inv(self.unit_to_world), points)) <= 1

    def transformed(self, affine: Array) -> Ellipsoid:
        """The region moved by a 4 x 4 matrix."""
        return Ellipsoid(affine @ self.unit_to_world)


@dataclass(frozen=True, eq=False)
class Outline:
    """The area inside a closed curve (n, 3) drawn on a slice, `thickness_mm` thick."""

    vertices: Array
    thickness_mm: float = 2.0

    def contains(self, points: Array) -> Array:
        """Which points (n, 3) are inside, by the even-odd rule in the curve's best-fit plane."""
        centre = self.vertices.mean(axis=0)
        axes = np.linalg.svd(self.vertices - centre, full_matrices=False)[2]
        corners = (self.vertices - centre) @ axes[:2].T
        near = np.flatnonzero(np.abs((points - centre) @ axes[2]) <= self.thickness_mm / 2)
        u, v = axes[:2] @ (points[near] - centre).T
        odd = np.zeros(len(near), bool)
        for (u0, v0), (u1, v1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            if v0 != v1:
                odd ^= ((v0 > v) != (v1 > v)) & (u < u0 + (v - v0) * (u1 - u0) / (v1 - v0))
        inside = np.zeros(len(points), bool)
        inside[near] = odd
        return inside

    def transformed(self, affine: Array) -> Outline:
        """The region moved by a 4 x 4 matrix."""
        return replace(self, vertices=apply_affine(affine, self.vertices))


@dataclass(frozen=True, eq=False)
class Mask:
    """The voxels of an image that are above zero."""

    image: Image

    def contains(self, points: Array) -> Array:
        """Which points (n, 3) are inside."""
        return self.image.nearest(points) > 0

    def transformed(self, affine: Array) -> Mask:
        """The region moved by a 4 x 4 matrix."""
        return Mask(replace(self.image, affine=affine @ self.image.affine))


Region = Box | Ellipsoid | Outline | Mask


@dataclass(frozen=True)
class TractRegions:
    """The regions that define a tract.

    A fibre belongs to it when it touches a `seed` region (if there is one), every `include` and
    `end` region, and no `exclude` region. It is cut at the `end` regions, of which there are at
    most two; node 0 lies at the first.
    """

    seed: tuple[Region, ...] = ()
    include: tuple[Region, ...] = ()
    exclude: tuple[Region, ...] = ()
    end: tuple[Region, ...] = ()
