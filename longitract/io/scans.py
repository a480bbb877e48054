"""Scans and images in and out, whatever their format.

Values come back as float32 with each volume contiguous; a value that is not finite is NaN.
"""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from longitract.core.arrays import Array
from longitract.core.errors import InputError, OutputError
from longitract.core.image import Grid, Image
from longitract.core.notices import collect_warnings
from longitract.core.scan import BASELINE_MAX_B, Acquisition, DiffusionScan, shell_labels
from longitract.io.files import split_name
from longitract.io.gradient_files import (
    GradientFiles,
    find_gradient_files,
    no_table,
    write_fsl_table,
)
from longitract.io.gradients import Gradients, read_gradients
from longitract.io.image_files import is_dicom_source, open_image
from longitract.io.nifti import write_nifti
from longitract.io.nrrd_images import write_nrrd
from longitract.io.sidecars import acquisition_of, read_sidecar, sidecar_files, write_sidecar
from longitract.io.spelling import date_readings
from longitract.io.staging import StrPath, staged_file
from longitract.io.voxels import ImageFile

# Gradients within 2.5 degrees of each other, or of each other's opposite, are one direction.
_SAME_DIRECTION_COSINE = 0.999


@dataclass(frozen=True, eq=False)
class ScanSummary:
    """A scan without its values. `shells` gives the number of volumes at each b-value.

    `date` may identify a patient: use it to order visits, and keep it out of results.
    """

    name: str
    grid: Grid
    volumes: int
    directions: int
    shells: dict[int, int]
    acquisition: Acquisition
    date: datetime | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The size along i, j, k and volume."""
        return (*self.grid.shape, self.volumes)

    @property
    def spacing(self) -> Array:
        """Voxel size in mm."""
        return self.grid.spacing


def read_image(path: StrPath, *, vectors: bool = False) -> Image:
    """A 3D image. With `vectors`, each voxel may hold several values."""
    with open_image(path) as file:
        if file.shape[3] > 1 and not vectors:
            raise InputError(
                f"{path}: has {file.shape[3]} volumes, where one is needed. "
                "Give a 3D image, such as an FA map or a mask."
            )
        return _image(file)


def read_grid(path: StrPath) -> Grid:
    """The voxels of any image or scan, from its header."""
    with open_image(path) as file:
        return Grid(file.shape[:3], file.affine)


def read_dwi(
    path: StrPath, *, bval: StrPath | None = None, bvec: StrPath | None = None
) -> DiffusionScan:
    """A diffusion scan. `bvec` may also be an MRtrix table, which needs no `bval`."""
    with open_image(path) as file:
        return _scan(file, _weighted_gradients(file, bval, bvec))


def read_reverse(path: StrPath) -> DiffusionScan:
    """A reversed phase-encoding scan. Without a gradient table, its volumes are unweighted."""
    with open_image(path) as file:
        return _scan(file, _any_gradients(file))


def read_scan(path: StrPath) -> Image | DiffusionScan:
    """A diffusion scan, or a 3D image. A scan with only unweighted volumes gives their mean."""
    with open_image(path) as file:
        if file.shape[3] == 1:
            return _image(file)
        scan = _scan(file, _registrable_gradients(file))
        return scan.b0() if scan.is_baseline.all() else scan


def inspect_scan(path: StrPath, *, weighted: bool | None = None) -> ScanSummary:
    """Describe a scan from its headers, raising what `read_scan` would.

    With `weighted` True it is judged as by `read_dwi`, and with False as by `read_reverse`.
    """
    with open_image(path) as file:
        if weighted:
            table = _weighted_gradients(file)
        elif weighted is None and file.shape[3] > 1:
            table = _registrable_gradients(file)
        else:
            table = _any_gradients(file)
        file.check()
        sidecar = read_sidecar(file.files[0])
    shells = shell_labels(table.bvals)
    vectors = table.bvecs[shells > 0]
    repeats = np.tril(np.abs(vectors @ vectors.T) > _SAME_DIRECTION_COSINE, -1).any(axis=1)
    dates = date_readings([str(sidecar.get("AcquisitionDateTime", ""))])
    return ScanSummary(
        str(path),
        Grid(file.shape[:3], file.affine),
        len(shells),
        int((~repeats).sum()),
        {
            round(np.median(table.bvals[shells == shell])) if shell else 0: int(count)
            for shell, count in zip(*np.unique(shells, return_counts=True), strict=True)
        },
        acquisition_of(sidecar, file.shape, file.name),
        dates[0][0] if len(dates) == 1 else None,
    )


def source_files(path: StrPath) -> list[Path]:
    """Every file that a scan or image is read from."""
    if is_dicom_source(path):
        from longitract.io.dicom import dicom_files, split_series

        return dicom_files(split_series(Path(path))[0])
    with collect_warnings(forward=False), open_image(path) as file:
        try:
            table = _gradient_files(file)
        except InputError:
            table = None  # Half a table: the other half may be given as an option.
        return [*file.files, *(table.paths if table else ()), *sidecar_files(file.files[0])]


def write_image(image: Image, path: StrPath) -> None:
    """Write `.nii.gz`, `.nii` or `.nrrd`. Real numbers are stored as float32."""
    write = write_nrrd if _is_nrrd(path) else write_nifti
    with staged_file(path) as staged:
        write(image.data, image.affine, staged)


def write_dwi(scan: DiffusionScan, path: StrPath) -> None:
    """Write Slicer's `.nrrd`, or NIfTI with `.bval` and `.bvec`; and the phase encoding as JSON."""
    as_nrrd = _is_nrrd(path)
    with staged_file(path) as staged:
        if as_nrrd:
            table = np.column_stack([scan.bvecs, scan.bvals])
            write_nrrd(scan.data, scan.affine, staged, gradients=table)
        else:
            write_nifti(scan.data, scan.affine, staged)
            write_fsl_table(scan, staged)
        write_sidecar(scan.acquisition, staged)


def _is_nrrd(path: StrPath) -> bool:
    extension = split_name(path)[1]
    if extension not in (".nii.gz", ".nii", ".nrrd"):
        raise OutputError(f"{path}: is not an image's name. End it in .nii.gz, .nii or .nrrd.")
    return extension == ".nrrd"


def _image(file: ImageFile) -> Image:
    data = file.load()
    return Image(data[..., 0] if file.shape[3] == 1 else data, file.affine, file.name)


def _scan(file: ImageFile, table: Gradients) -> DiffusionScan:
    acquisition = acquisition_of(read_sidecar(file.files[0]), file.shape, file.name)
    data = file.load()
    # Close the gaps in place: indexing would copy the whole scan.
    for place, volume in enumerate(table.kept):
        if place != volume:
            data[..., place] = data[..., volume]
    kept = data[..., : len(table.kept)]
    return DiffusionScan(kept, file.affine, table.bvals, table.bvecs, file.name, acquisition)


def _gradient_files(
    file: ImageFile, bval: StrPath | None = None, bvec: StrPath | None = None
) -> GradientFiles | None:
    """A table in the header wins over files that merely lie beside it."""
    if file.gradients is not None and bval is None and bvec is None:
        return None
    return find_gradient_files(file.files[0], bval=bval, bvec=bvec)


def _required_gradients(
    file: ImageFile, bval: StrPath | None = None, bvec: StrPath | None = None
) -> Gradients:
    files = _gradient_files(file, bval, bvec)
    if files is None and file.gradients is None:
        if is_dicom_source(file.name):
            raise InputError(
                f"{file.name}: its DICOM files hold no diffusion gradients. Use the original "
                "diffusion series, exported with its private tags."
            )
        raise no_table(file.files[0], "bval", "bvec")
    return read_gradients(file, files)


def _weighted_gradients(
    file: ImageFile, bval: StrPath | None = None, bvec: StrPath | None = None
) -> Gradients:
    return _with_weighting(_required_gradients(file, bval, bvec), file)


def _registrable_gradients(file: ImageFile) -> Gradients:
    """Directions without weighting are more likely b-values in other units than a b = 0 series."""
    table = _required_gradients(file)
    return _with_weighting(table, file) if len(np.unique(table.bvecs, axis=0)) > 6 else table


def _with_weighting(table: Gradients, file: ImageFile) -> Gradients:
    if table.bvals.max() < BASELINE_MAX_B:
        raise InputError(
            f"{file.name}: has no diffusion-weighted volume: its largest b-value is "
            f"{table.bvals.max():g}. Use the diffusion series, with b-values in s/mm² such as 1000."
        )
    return table


def _any_gradients(file: ImageFile) -> Gradients:
    volumes = file.shape[3]
    if volumes > 1 and (file.gradients is not None or _gradient_files(file)):
        return _required_gradients(file)
    return Gradients(np.zeros(volumes), np.zeros((volumes, 3)), np.arange(volumes))
