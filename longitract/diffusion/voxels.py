"""Working through a scan's masked voxels a chunk at a time."""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from longitract.core.arrays import Array
from longitract.core.progress import Event, Progress, silent
from longitract.core.threads import thread_map

# Samples (voxels times volumes) a chunk: a few of its float32 copies fit in the processor's cache.
_CHUNK_SAMPLES = 300_000
_FEWEST_CHUNK_VOXELS = 4000


def map_voxels(
    function: Callable[[Array], Array],
    data: Array,
    mask: Array,
    *,
    channels: int,
    stage: str = "",
    progress: Progress = silent,
) -> Array:
    """Apply `function`, (n, volume) to (n, channels), inside the mask. The rest is NaN."""
    # Visit voxels in the order in which they lie in memory.
    index = np.nonzero(mask.T)[::-1] if data.strides[0] < data.strides[2] else np.nonzero(mask)
    size = max(_CHUNK_SAMPLES // data.shape[3], _FEWEST_CHUNK_VOXELS)
    chunks = [
        tuple(axis[start : start + size] for axis in index)
        for start in range(0, len(index[0]), size)
    ]
    result = np.full((*mask.shape, channels), np.nan, np.float32)
    # The chunks already use every core; BLAS threads on top of them only get in the way.
    with threadpool_limits(1, "blas"):
        for done, values in enumerate(thread_map(lambda chunk: function(data[chunk]), chunks)):
            result[chunks[done]] = values
            progress(Event(stage, done + 1, len(chunks)))
    return result
