"""Accuracy, speed and memory of correction and of the tensor fit, beside dipy and MRtrix.

python -m Testing.benchmarks.diffusion [synthetic] [real] [opposite] [tensor] [speed] [large]

`large` needs 8 GB of temporary disk and runs only when named.
"""

import subprocess
import sys
import tempfile
import time
from itertools import combinations, product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from longitract.core.notices import send_warnings
from longitract.diffusion.gradient_check import apply_fix, check_gradients
from longitract.diffusion.mask import brain_mask
from longitract.diffusion.preprocess import average_scan, preprocess
from longitract.diffusion.shells import quadratic_terms
from longitract.diffusion.tensor import fit_tensors
from longitract.io.scans import read_dwi
from longitract.phantom.artefacts import Artefacts, Scanner
from longitract.phantom.head import Head, spread_directions
from Testing.benchmarks.measure import DATA, LONGITRACT, measure, print_table
from Testing.diffusion.measures import (
    against_mrtrix,
    fa_correlation,
    gradient_table,
    remaining_mm,
    residual_ratios,
)
from Testing.support import CANON_SERIES

PHILIPS = DATA / "dwi/philips-32dir/dwi.nii.gz"
LOAD_FOR_DIPY = """
import sys, nibabel, numpy
from dipy.core.gradients import gradient_table
stem = sys.argv[1].removesuffix(".nii.gz")
image = nibabel.load(sys.argv[1])
table = gradient_table(stem + ".bval", bvecs=stem + ".bvec")
"""
DIPY_MOTION = LOAD_FOR_DIPY + "from dipy.align import motion_correction as run; run(image, table)"
# dipy is stopped once it has taken this many times as long as we did.
PATIENCE = 7


def read(name):
    return read_dwi(DATA / f"dwi/{name}.nii.gz")


def synthetic():
    anatomies = {
        "phantom": Head(7).scan(voxel_mm=2, snr=np.inf),
        "philips-32dir": preprocess(read_dwi(PHILIPS)).scan,
    }
    rows = []
    for name, anatomy in anatomies.items():
        scanner = Scanner(anatomy)
        for directions, b in product((12, 24), (1000, 2000)):
            bvals, bvecs = gradient_table(directions, b)
            figures = []
            for seed, size in ((1, 1), (2, 1), (3, 0)):
                truth = Artefacts.random(
                    scanner.grid, bvecs, motion_mm=size, eddy_mm=size, seed=seed
                )
                result = preprocess(scanner.scan(bvals, bvecs, truth, seed=seed))
                figures.append([mm.mean() for mm in remaining_mm(result, truth)])
            before, after = np.transpose(figures[:2])
            rows.append(
                [name, directions, b, before.mean(), after.mean(), after.max(), figures[2][1]]
            )
    header = ["Anatomy", "Directions", "b", "Planted", "Remaining", "Worst seed", "Invented"]
    print_table(header, rows)


def real():
    others = ("prisma-angles/ortho", "prisma-angles/roll", "nrrd-pnl/WIP_dti_ax_601")
    scans = {name: read(name) for name in (*CANON_SERIES, *others, "philips-32dir/dwi")}
    results = {name: preprocess(scan) for name, scan in scans.items()}
    rows = [
        [name, result.summary()["mean_displacement_mm"], *residual_ratios(scans[name], result)]
        for name, result in results.items()
    ]
    print_table(["Scan", "Found (mm)", "Resampled alone", "Corrected"], rows)

    rows = [
        [a, b, fa_correlation(scans[a], scans[b]), fa_correlation(results[a].scan, results[b].scan)]
        for a, b in (*combinations(CANON_SERIES, 2), others[:2])
    ]
    print_table(["Scan", "Rescan", "As acquired", "Corrected"], rows)


def opposite():
    rows = []
    for year, name in (("canon-2021", "ortho-AP"), ("canon-2020", "wrong-bvec/ortho-AP")):
        one, other = read(f"{year}/ortho"), read(f"{year}/{name}")
        other = apply_fix(other, check_gradients(other, brain_mask(other)).fix)
        row = [year, fa_correlation(one, other)]
        for reduce in (lambda scan: None, lambda scan: scan.b0(), average_scan):
            pair = (preprocess(a, reverse=reduce(b)).scan for a, b in ((one, other), (other, one)))
            row.append(fa_correlation(*pair))
        rows.append(row)
    print_table(["Pair", "As acquired", "Motion and eddy", "Reversed b = 0", "Reversed DWI"], rows)


def tensor():
    with tempfile.TemporaryDirectory() as folder:
        names = ("philips-32dir/dwi", "canon-2021/all20", "prisma-angles/2axis")
        rows = [
            [name, *against_mrtrix(DATA / f"dwi/{name}.nii.gz", Path(folder)).values()]
            for name in names
        ]
    print_table(["Scan", "FA", "MD (share)", "Direction (degrees)", "Share with a zero"], rows)


def speed():
    from dipy.core.gradients import gradient_table as dipy_table
    from dipy.reconst.dti import TensorModel

    scan = read_dwi(PHILIPS)
    mask = brain_mask(scan)
    model = TensorModel(dipy_table(scan.bvals, bvecs=scan.bvecs))
    with tempfile.TemporaryDirectory() as folder:
        mif, inside = Path(folder, "dwi.mif"), Path(folder, "mask.nii")
        tables = (PHILIPS.with_name("dwi.bvec"), PHILIPS.with_name("dwi.bval"))
        measure("mrconvert", PHILIPS, mif, "-fslgrad", *tables, "-datatype", "float32")
        nib.save(nib.Nifti1Image(mask.data.astype("u1"), mask.affine), inside)
        mrtrix = measure("dwi2tensor", mif, Path(folder, "dt.mif"), "-mask", inside)
        rows = [
            ["LongiTract, with FA and direction", seconds(lambda: maps(fit_tensors(scan, mask)))],
            ["MRtrix dwi2tensor", mrtrix.seconds],
            ["dipy WLS, with FA", seconds(lambda: model.fit(scan.data, mask=mask.data).fa)],
        ]
        print_table(["Tensor fit", "Seconds"], rows)

        ours = measure(*LONGITRACT, "preprocess", PHILIPS, "-o", folder)
        canon = [DATA / f"dwi/canon-2021/{name}.nii.gz" for name in ("ortho", "ortho-AP")]
        costs = {
            "preprocess, philips-32dir": ours,
            "metrics, philips-32dir": measure(*LONGITRACT, "metrics", PHILIPS, "-o", folder),
            "preprocess, Canon": measure(*LONGITRACT, "preprocess", canon[0], "-o", folder),
            "preprocess --reverse, Canon": measure(
                *LONGITRACT, "preprocess", canon[0], "--reverse", canon[1], "-o", folder
            ),
        }
    print_costs(costs)
    command = [sys.executable, "-c", DIPY_MOTION, PHILIPS]
    limit = PATIENCE * ours.seconds
    try:
        theirs = seconds(
            lambda: subprocess.run(command, timeout=limit, check=True, capture_output=True)
        )
        print(f"dipy motion_correction: {theirs:.0f} s, {theirs / ours.seconds:.1f} times ours")
    except subprocess.TimeoutExpired:
        print(f"dipy motion_correction: stopped unfinished at {limit:.0f} s, {PATIENCE} times ours")


def large():
    with tempfile.TemporaryDirectory() as folder:
        scan, corrected = Path(folder, "hcp.nii"), Path(folder, "dwi.nii.gz")
        write_large_scan(scan)
        costs = {"preprocess": measure(*LONGITRACT, "preprocess", scan, "-o", folder)}
        costs["metrics --qa"] = measure(*LONGITRACT, "metrics", corrected, "--qa", "-o", folder)
    print_costs(costs)


def write_large_scan(path):
    """The phantom in the size and shells of an HCP scan, stepping aside every 96 volumes."""
    shape, rng = (145, 174, 145), np.random.default_rng(0)
    small = Head().scan(voxel_mm=2.5, snr=np.inf)
    tensors = np.nan_to_num(fit_tensors(small, brain_mask(small)).components)
    b0, *parts = (
        ndimage.affine_transform(image, (0.5,) * 3, -2.5, shape, order=1)
        for image in (small.b0().data, *np.moveaxis(tensors, -1, 0))
    )
    tensors, noise = np.stack(parts, axis=-1), rng.normal(0, 20, shape).astype(np.float32)
    bvals = np.tile([0, *[1000, 2000, 3000] * 5], 18)
    bvecs = rng.permutation(spread_directions(288)) * (bvals > 0)[:, None]
    data = np.empty((*shape, 288), np.int16, order="F")
    for index, weights in enumerate(bvals[:, None] * quadratic_terms(bvecs)):
        signal = b0 * np.exp(-np.maximum(tensors @ weights.astype(np.float32), 0))
        moved = np.roll(signal, (index + 95) // 96, axis=0)
        data[..., index] = np.abs(moved + np.roll(noise, rng.integers(noise.size)))
    nib.save(nib.Nifti1Image(data, np.diag([1.25, 1.25, 1.25, 1])), path)
    np.savetxt(path.with_suffix(".bval"), bvals[None])
    np.savetxt(path.with_suffix(".bvec"), (bvecs * (-1, 1, 1)).T)


def maps(tensors):
    return tensors.fa, tensors.v1


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def print_costs(costs):
    rows = [[name, cost.seconds, cost.cpu_seconds, cost.peak_gb] for name, cost in costs.items()]
    print_table(["Command", "Seconds", "CPU seconds", "Peak GB"], rows)


if __name__ == "__main__":
    with send_warnings(lambda message: None):
        for part in sys.argv[1:] or ("synthetic", "real", "opposite", "tensor", "speed"):
            {f.__name__: f for f in (synthetic, real, opposite, tensor, speed, large)}[part]()
