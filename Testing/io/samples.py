"""Small scans and bundles with known answers, written by other libraries."""

from contextlib import contextmanager

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from longitract.core.bundle import Bundle
from longitract.core.errors import InputError
from longitract.core.notices import collect_warnings

SHAPE = (5, 6, 4)
BVECS = np.vstack([np.zeros(3), Rotation.random(12, random_state=1).apply([0, 0, 1])])
BVALS = np.array([0.0] + [1000.0] * 12)
TURN = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix()


def affine_of(axes, origin=(10, -20, 5)):
    return np.vstack([np.column_stack([axes, origin]), [0, 0, 0, 1]])


# Left-handed, so FSL's gradient frame is simply the voxel axes.
AXES = TURN * [-1, 1, 1]
AFFINE = affine_of(AXES * [2, 2.5, 3])
FSL_BVECS = BVECS @ AXES


def signal(volumes=13):
    return np.random.default_rng(0).integers(1, 1000, (*SHAPE, volumes)).astype(np.float32)


def save_nifti(path, data, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(data, affine), path)
    return path


def save_dwi(path, *, data=None, affine=AFFINE, bvals=BVALS, bvecs=FSL_BVECS):
    save_nifti(path, signal(len(bvals)) if data is None else data, affine)
    stem = path.name.split(".")[0]
    np.savetxt(path.with_name(f"{stem}.bval"), [bvals], "%g")
    np.savetxt(path.with_name(f"{stem}.bvec"), np.transpose(bvecs), "%.9f")
    return path


def fibres(count=7):
    """Fibres of unequal lengths inside the grid of `AFFINE`."""
    random = np.random.default_rng(2)
    voxels = [random.uniform(0, 3, (length + 2, 3)) for length in range(count)]
    return Bundle.from_fibres(voxels).transformed(AFFINE)


@contextmanager
def warns_of(*words):
    """Expect one warning with all these words, or no warning at all if there are none."""
    with collect_warnings(forward=False) as warnings:
        yield
    assert len(warnings) == bool(words), warnings
    assert all(word in warnings[0] for word in words), warnings


@contextmanager
def refused(*words):
    """Expect a refusal with all these words."""
    with pytest.raises(InputError) as caught:
        yield
    assert all(str(word) in str(caught.value) for word in words), caught.value
