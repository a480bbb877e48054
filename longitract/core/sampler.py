"""Trilinear interpolation prepared once, for images that are sampled millions of times."""

import numpy as np

from longitract.core.arrays import Array
from longitract.core.image import Image

# Points per pass: few enough for the gathered corners to stay in the processor's cache.
_BLOCK = 4096


class Sampler:
    """`Image.sample` with the coordinates and channels first, and several times faster.

    A voxel that is missing in one channel is missing in all.
    """

    def __init__(self, image: Image, *, around: Array | None = None) -> None:
        """`around` (3, n) promises that only these points will be asked for."""
        data = image.data.reshape(*image.data.shape[:3], -1)
        to_voxels = np.linalg.inv(image.affine)[:3]
        if around is not None and around.size:
            voxels = to_voxels[:, :3].astype(np.float32) @ around
            last = np.array(data.shape[:3]) - 1
            low = np.clip(voxels.min(axis=1) + to_voxels[:, 3] - 1, 0, last).astype(int)
            high = np.clip(voxels.max(axis=1) + to_voxels[:, 3] + 2, 0, last).astype(int)
            data = data[tuple(map(slice, low, high + 1))]
            to_voxels[:, 3] -= low
        known = np.isfinite(data).all(axis=-1)
        table = np.zeros((data.shape[3] + 1, *np.add(known.shape, 1)), np.float32)
        np.copyto(table[:-1, :-1, :-1, :-1], np.moveaxis(data, -1, 0), "unsafe", where=known)
        table[-1, :-1, :-1, :-1] = known
        self._table = table.reshape(len(table), -1)
        self._to_voxels = to_voxels.astype(np.float32)
        self._last = np.array(known.shape, np.float32)[:, None] - 1
        self._strides = np.array(table.strides[1:]) // table.itemsize
        self._cell = (self._strides @ np.indices((2, 2, 2)).reshape(3, 8))[:, None]

    def __call__(self, points: Array) -> Array:
        """Values (channel, n) at RAS points (3, n); NaN outside and where no voxel has one."""
        return self.with_support(points)[0]

    def with_support(self, points: Array) -> tuple[Array, Array]:
        """The values, and the share (n,) of each one's weight that known voxels supplied."""
        sums = self._sums(self._table, points, reach=0.5)
        support = sums[-1]
        return sums[:-1] / np.where(support > 0, support, np.float32(np.nan)), support

    def extended(self, points: Array) -> Array:
        """Values of an image with none missing, whose edge continues outwards for ever."""
        return self._sums(self._table[:-1], points, reach=np.inf)

    def _sums(self, table: Array, points: Array, *, reach: float) -> Array:
        sums = np.empty((len(table), points.shape[1]), np.float32)
        for start in range(0, points.shape[1], _BLOCK):
            block = np.s_[:, start : start + _BLOCK]
            corners, weights = self._corners(np.ascontiguousarray(points[block], np.float32), reach)
            values = table.take(corners, axis=1, mode="wrap")
            np.einsum("cvn,vn->cn", values, weights, out=sums[block])
        return sums

    def _corners(self, points: Array, reach: float) -> tuple[Array, Array]:
        """The eight voxels (8, n) around each point, and their weights: 0 if out of reach."""
        voxels = np.einsum("ij,jn->in", self._to_voxels[:, :3], points) + self._to_voxels[:, 3:]
        position = np.fmin(np.fmax(voxels, 0), self._last)
        inside = (np.abs(voxels - position) <= reach).all(axis=0)
        low = np.floor(position)
        share = np.empty((3, 2, points.shape[1]), np.float32)
        np.subtract(position, low, out=share[:, 1])
        np.subtract(1, share[:, 1], out=share[:, 0])
        weights = (share[0] * inside)[:, None, None] * share[1][:, None] * share[2]
        i, j, k = low.astype(np.intp)
        first = i * self._strides[0] + j * self._strides[1] + k
        return first + self._cell, weights.reshape(8, -1)
