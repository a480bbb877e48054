"""Each tool as a function from scans to its cost and its transforms (scan, scan, 4, 4).

The pairwise tools register each scan to the first, and other pairs are composed through it.
"""

import json
import re
import shutil
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import nibabel
import numpy as np

from Testing.benchmarks.measure import LONGITRACT, Cost, measure
from Testing.benchmarks.registration_libraries import LPS, matrix_of

ELASTIX_PAIRWISE = {
    "Transform": "EulerTransform",
    "Metric": "AdvancedMattesMutualInformation",
    "AutomaticTransformInitialization": "true",
    "AutomaticTransformInitializationMethod": "CenterOfGravity",
    "AutomaticScalesEstimation": "true",
    "Interpolator": "LinearInterpolator",
}
ELASTIX_GROUPWISE = {
    "Transform": "EulerStackTransform",
    "Metric": "VarianceOverLastDimensionMetric",
    "SubtractMean": "true",
    # Debian builds elastix for no other 4D pixel type.
    "FixedInternalImagePixelType": "short",
    "MovingInternalImagePixelType": "short",
    "MovingImageDerivativeScales": (1, 1, 1, 0),
    "ImagePyramidSchedule": (8, 8, 8, 0, 4, 4, 4, 0, 2, 2, 2, 0, 1, 1, 1, 0),
    "AutomaticScalesEstimationStackTransform": "true",
    "Interpolator": "ReducedDimensionBSplineInterpolator",
    "BSplineInterpolationOrder": 1,
    "ResampleInterpolator": "FinalReducedDimensionBSplineInterpolator",
}
ELASTIX_COMMON = {
    "Registration": "MultiResolutionRegistration",
    "Optimizer": "AdaptiveStochasticGradientDescent",
    "FixedImagePyramid": "FixedSmoothingImagePyramid",
    "MovingImagePyramid": "MovingSmoothingImagePyramid",
    "NumberOfResolutions": 4,
    "MaximumNumberOfIterations": 250,
    "ImageSampler": "RandomCoordinate",
    "NumberOfSpatialSamples": 4096,
    "NewSamplesEveryIteration": "true",
    "UseDirectionCosines": "true",
    "HowToCombineTransforms": "Compose",
    "WriteResultImage": "false",
}


def ours(paths, out, *options):
    cost = measure(*LONGITRACT, "register", *paths, "-o", out, "--transforms-only", *options)
    return cost, np.array(json.loads((out / "registration.json").read_text())["transforms"])


def library(name, paths, out):
    script = Path(__file__).with_name("registration_libraries.py")
    cost = measure(sys.executable, script, name, out, *paths)
    found = [np.loadtxt(out / f"{number}.txt") for number in range(1, len(paths))]
    return cost, _between([np.eye(4), *found])


def mrregister(paths, out):
    costs, found = [], [np.eye(4)]
    for number, path in enumerate(paths[1:]):
        matrix = out / f"{number}.txt"
        costs.append(measure("mrregister", path, paths[0], "-type", "rigid", "-rigid", matrix))
        found.append(np.loadtxt(matrix))
    return _total(costs), _between(found)


def population_template(paths, out):
    (out / "in").mkdir()
    for number, path in enumerate(paths):
        shutil.copy(path, out / "in" / f"scan{number}.nii.gz")
    options = ["-type", "rigid", "-linear_no_pause", "-scratch", out]
    options += ["-linear_transformations_dir", out / "linear"]
    cost = measure("population_template", out / "in", out / "template.nii", *options)
    return cost, _between([np.loadtxt(file) for file in sorted((out / "linear").glob("*.txt"))])


def elastix_pairwise(paths, out):
    costs, found = [], [np.eye(4)]
    for path in paths[1:]:
        cost, parameters, centre = _elastix(paths[0], path, ELASTIX_PAIRWISE, out)
        costs.append(cost)
        found.append(_euler(parameters, centre))
    return _total(costs), _between(found)


def elastix_groupwise(paths, out):
    """It takes one 4D image, so voxels are stacked as they are and the headers put back after."""
    images = [nibabel.load(path) for path in paths]
    common = np.diag([*images[0].header.get_zooms()[:3], 1.0]) @ LPS
    # The stack turns about its origin, which therefore goes to its centre.
    common[:3, 3] = -common[:3, :3] @ (np.array(images[0].shape) - 1) / 2
    stack = np.stack([image.get_fdata(dtype=np.float32) for image in images], axis=-1)
    nibabel.save(
        nibabel.Nifti1Image(stack * (500 / stack.mean(axis=(0, 1, 2))), common), out / "stack.nii"
    )
    cost, parameters, centre = _elastix(*[out / "stack.nii"] * 2, ELASTIX_GROUPWISE, out)
    poses = [_euler(own, centre[:3]) for own in parameters.reshape(-1, 6)]
    to_scans = [image.affine @ np.linalg.inv(common) for image in images]
    return cost, _between([to_scan @ pose for to_scan, pose in zip(to_scans, poses, strict=True)])


def installed_peers():
    peers = {
        "MRtrix mrregister": (shutil.which("mrregister"), mrregister),
        "MRtrix population_template": (shutil.which("population_template"), population_template),
        "elastix pairwise": (shutil.which("elastix"), elastix_pairwise),
        "elastix groupwise": (shutil.which("elastix"), elastix_groupwise),
        "ANTs": (find_spec("ants"), partial(library, "ants")),
        "greedy": (find_spec("picsl_greedy"), partial(library, "greedy")),
        "SimpleITK": (True, partial(library, "simpleitk")),
        "dipy": (True, partial(library, "dipy")),
    }
    for name in (name for name, (present, _) in peers.items() if not present):
        print(f"{name} is not installed, and is left out.", file=sys.stderr)
    return {name: run for name, (present, run) in peers.items() if present}


def _elastix(fixed, moving, settings, out):
    lines = [
        f"({key} {' '.join(map(json.dumps, value if isinstance(value, tuple) else [value]))})"
        for key, value in (ELASTIX_COMMON | settings).items()
    ]
    (out / "settings.txt").write_text("\n".join(lines) + "\n")
    cost = measure("elastix", "-f", fixed, "-m", moving, "-p", out / "settings.txt", "-out", out)
    text = (out / "TransformParameters.0.txt").read_text()
    parameters, centre = (
        np.array(re.search(rf"\({key} (.*)\)", text)[1].split(), float)
        for key in ("TransformParameters", "CenterOfRotationPoint")
    )
    return cost, parameters, centre


def _euler(parameters, centre):
    import SimpleITK

    transform = SimpleITK.Euler3DTransform(centre, *parameters[:3], parameters[3:])
    return matrix_of(transform.TransformPoint)


def _between(frame_to_scan):
    outward = np.array([np.vstack([matrix[:3], [0, 0, 0, 1]]) for matrix in frame_to_scan])
    return outward @ np.linalg.inv(outward)[:, None]


def _total(costs):
    seconds, cpu_seconds = np.sum([(cost.seconds, cost.cpu_seconds) for cost in costs], axis=0)
    return Cost(float(seconds), float(cpu_seconds), max(cost.peak_gb for cost in costs))
