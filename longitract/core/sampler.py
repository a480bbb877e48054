"""Interpolation prepared once, for images that are sampled millions of times."""

import numpy as np

from longitract.core.arrays import Array
from longitract.core.image import Image

# Voxels gathered per pass: few enough to stay in the processor's cache.
_GATHERED = 32768


class Sampler:
    """`Image.sample` with the coordinates and channels first, and several times faster.

    A voxel that is missing in one channel is missing in all.
    """

    def __init__(self, image: Image, *, around: Array | None = None, even: bool = False) -> None:
        """`around` (3, n) promises that only points in the box around these will be asked for.

        Trilinear weights blur between voxels but not at their centres. With `even`, quadratic
        B-spline weights are used, which blur alike wherever the voxels happen to lie.
        """
        data = image.data.reshape(*image.data.shape[:3], -1)
        to_voxels = np.linalg.inv(image.affine)[:3]
        if around is not None and around.size:
            voxels = np.einsum("ij,jn->in", to_voxels[:, :3].astype(np.float32), around)
            last = np.array(data.shape[:3]) - 1
            low = np.clip(voxels.min(axis=1) + to_voxels[:, 3] - 2, 0, last).astype(int)
            high = np.clip(voxels.max(axis=1) + to_voxels[:, 3] + 3, 0, last).astype(int)
            data = data[tuple(map(slice, low, high + 1))]
            to_voxels[:, 3] -= low
        known = np.isfinite(data).all(axis=-1)
        # A border of unknown voxels lets every point use the same neighbours' offsets.
        table = np.zeros((data.shape[3] + 1, *np.add(known.shape, 2)), np.float32)
        np.copyto(table[:-1, 1:-1, 1:-1, 1:-1], np.moveaxis(data, -1, 0), "unsafe", where=known)
        table[-1, 1:-1, 1:-1, 1:-1] = known
        self._table = table.reshape(len(table), -1)
        self._to_voxels = to_voxels.astype(np.float32)
        self._last = np.array(known.shape, np.float32)[:, None] - 1
        self._strides = np.array(table.strides[1:]) // table.itemsize
        self._even = even
        steps = np.indices((3, 3, 3)) if even else np.indices((2, 2, 2)) + 1
        self._neighbours = (self._strides @ steps.reshape(3, -1))[:, None]

    def __call__(self, points: Array) -> Array:
        """Values (channel, n) at RAS points (3, n); NaN outside and where no voxel has one."""
        return self.with_support(points)[0]

    def with_support(self, points: Array, *, reach: float = 0.5) -> tuple[Array, Array]:
        """The values, and the share (n,) of each one's weight that known voxels supplied.

        The image ends `reach` voxels beyond the centres of its outermost ones.
        """
        sums = self._sums(self._table, points, reach=reach)
        support = sums[-1]
        return sums[:-1] / np.where(support > 0, support, np.float32(np.nan)), support

    def extended(self, points: Array) -> Array:
        """Trilinear values of an image with none missing, whose edge continues outwards."""
        return self._sums(self._table[:-1], points, reach=np.inf)

    def _sums(self, table: Array, points: Array, *, reach: float) -> Array:
        sums = np.empty((len(table), points.shape[1]), np.float32)
        size = _GATHERED // len(self._neighbours)
        for start in range(0, points.shape[1], size):
            block = np.s_[:, start : start + size]
            voxels, weights = self._weights(np.ascontiguousarray(points[block], np.float32), reach)
            values = table.take(voxels, axis=1, mode="wrap")
            np.einsum("cvn,vn->cn", values, weights, out=sums[block])
        return sums

    def _weights(self, points: Array, reach: float) -> tuple[Array, Array]:
        """The voxels (v, n) around each point, and their weights: 0 if it is out of reach."""
        voxels = np.einsum("ij,jn->in", self._to_voxels[:, :3], points) + self._to_voxels[:, 3:]
        position = np.fmin(np.fmax(voxels, 0), self._last)
        inside = (np.abs(voxels - position) <= reach).all(axis=0)
        base = np.rint(position) if self._even else np.floor(position)
        t = position - base
        shares = (
            [(0.5 - t) ** 2 / 2, 0.75 - t * t, (0.5 + t) ** 2 / 2] if self._even else [1 - t, t]
        )
        along = np.array(shares)
        weights = (along[:, 0] * inside)[:, None, None] * along[:, None, 1] * along[:, 2]
        i, j, k = base.astype(np.intp)
        first = i * self._strides[0] + j * self._strides[1] + k
        return first + self._neighbours, weights.reshape(len(self._neighbours), -1)
