"""Scans and images in and out, whatever their format."""

from pathlib import Path

import numpy as np

from longitract.core.arrays import Array, nearest_orthogonal, unit
from longitract.core.errors import InputError
from longitract.core.image import Image
from longitract.core.scan import DiffusionScan
from longitract.io.staging import StrPath, staged_file


def read_image(path: StrPath) -> Image:
    """Read an image."""
    import nibabel

    if not Path(path).is_file():
        raise InputError(f"{path}: does not exist. Check the path.")
    image = nibabel.load(path)
    return Image(image.get_fdata(dtype=np.float32), image.affine, str(path))


def read_dwi(
    path: StrPath, *, bval: StrPath | None = None, bvec: StrPath | None = None
) -> DiffusionScan:
    """Read a diffusion scan with its gradients."""
    image = read_image(path)
    bvals = np.loadtxt(bval or _beside(path, ".bval"))
    bvecs = unit(np.loadtxt(bvec or _beside(path, ".bvec")).T @ _fsl_to_ras(image.affine).T)
    return DiffusionScan(image.data, image.affine, bvals, bvecs, image.name)


def read_scan(path: StrPath) -> Image | DiffusionScan:
    """Read a diffusion scan, or a 3D image."""
    return read_dwi(path) if _beside(path, ".bval").exists() else read_image(path)


def write_image(image: Image, path: StrPath) -> None:
    """Write an image."""
    import nibabel

    data = image.data.astype(np.uint8) if image.data.dtype == bool else image.data
    with staged_file(path) as staged:
        nibabel.save(nibabel.Nifti1Image(data, image.affine), staged)


def write_dwi(scan: DiffusionScan, path: StrPath) -> None:
    """Write a diffusion scan with its gradients."""
    with staged_file(path) as staged:
        write_image(Image(scan.data, scan.affine), staged)
        np.savetxt(_beside(staged, ".bval"), scan.bvals[None], "%g")
        np.savetxt(_beside(staged, ".bvec"), (scan.bvecs @ _fsl_to_ras(scan.affine)).T, "%.8f")


def _beside(path: StrPath, suffix: str) -> Path:
    return Path(str(path).removesuffix(".gz").removesuffix(".nii") + suffix)


def _fsl_to_ras(affine: Array) -> Array:
    axes = nearest_orthogonal(unit(affine[:3, :3].T).T)
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]
