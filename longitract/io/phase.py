"""Recovering the whole turns that a stored phase image has lost."""

import numpy as np

from longitract.core.arrays import Array

_TURN = 2 * np.pi


def unwrap(phase: Array, head: Array) -> Array:
    """Phase in radians made continuous, with its median in `head` within half a turn of zero.

    Neighbours are joined along the spanning tree of the smoothest links, so noise is reached
    last and passes its errors to nothing else.
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

    phase = np.nan_to_num(phase).astype(float)
    roughness = (_roughness(phase) + 10 * _TURN * ~head).ravel()
    index = np.arange(phase.size).reshape(phase.shape)
    starts = np.concatenate([np.delete(index, -1, axis).ravel() for axis in range(3)])
    ends = np.concatenate([np.delete(index, 0, axis).ravel() for axis in range(3)])
    links = coo_matrix((1 + roughness[starts] + roughness[ends], (starts, ends)), (phase.size,) * 2)
    root = int(roughness.argmin())
    parent = breadth_first_order(minimum_spanning_tree(links), root, directed=False)[1]
    parent[root] = root

    # Sum the turns from each voxel to the root, doubling the reach at every pass.
    turns = np.round((phase.ravel()[parent] - phase.ravel()) / _TURN)
    while (parent != root).any():
        turns, parent = turns + turns[parent], parent[parent]
    continuous = phase + _TURN * turns.reshape(phase.shape)
    return continuous - _TURN * np.round(np.median(continuous[head]) / _TURN)


def _roughness(phase: Array) -> Array:
    """The sum of each voxel's wrapped differences from its six neighbours."""
    total = np.zeros_like(phase)
    for axis in range(3):
        steps = np.diff(
            phase, axis=axis, prepend=phase.take([0], axis), append=phase.take([-1], axis)
        )
        size = np.abs(steps - _TURN * np.round(steps / _TURN))
        total += np.delete(size, 0, axis) + np.delete(size, -1, axis)
    return total
