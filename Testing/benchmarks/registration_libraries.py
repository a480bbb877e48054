"""The peers that are Python libraries: `python registration_libraries.py NAME OUT SCAN...`.

One process registers every scan to the first, so each library pays for its import once. It writes
N.txt, the RAS matrix from the first scan to scan N. LongiTract is not imported.
"""

import sys
from pathlib import Path

import numpy as np

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def matrix_of(move_lps_point):
    origin, *ends = np.array([move_lps_point(point) for point in np.eye(4, 3, -1).tolist()])
    return LPS @ np.vstack([np.column_stack([*(ends - origin), origin]), [0, 0, 0, 1]]) @ LPS


def ants(fixed, moving, folder):
    """The rigid stage of antsRegistrationSyN.sh: Mattes mutual information, four levels."""
    import ants

    result = ants.registration(
        ants.image_read(fixed),
        ants.image_read(moving),
        "Rigid",
        outprefix=str(folder / "ants"),
        aff_iterations=(1000, 500, 250, 100),
        aff_shrink_factors=(8, 4, 2, 1),
        aff_smoothing_sigmas=(3, 2, 1, 0),
        aff_random_sampling_rate=0.25,
        random_seed=1,
    )
    return matrix_of(ants.read_transform(result["fwdtransforms"][0]).apply_to_point)


def greedy(fixed, moving, folder):
    """Local correlation, as in greedy's own quick start."""
    from picsl_greedy import Greedy3D

    out = folder / "greedy.mat"
    Greedy3D().execute(
        f"-a -dof 6 -m NCC 2x2x2 -n 100x50x10 -ia-image-centers -i {fixed} {moving} -o {out}"
    )
    return np.loadtxt(out)


def simpleitk(fixed, moving, folder):
    import SimpleITK as sitk

    images = [sitk.ReadImage(path, sitk.sitkFloat32) for path in (fixed, moving)]
    start = sitk.CenteredTransformInitializer(
        *images, sitk.Euler3DTransform(), sitk.CenteredTransformInitializerFilter.MOMENTS
    )
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentage(0.2, 1)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2.0, 1e-3, 200, 0.5, 1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([4, 2, 1])
    method.SetInitialTransform(start)
    return matrix_of(method.Execute(*images).TransformPoint)


def dipy(fixed, moving, folder):
    from dipy.align import affine_registration

    pipeline = ["center_of_mass", "rigid"]
    return affine_registration(moving, fixed, pipeline=pipeline, level_iters=[1000, 100, 20])[1]


if __name__ == "__main__":
    name, out, first, *others = sys.argv[1:]
    register = {"ants": ants, "greedy": greedy, "simpleitk": simpleitk, "dipy": dipy}[name]
    for number, other in enumerate(others, 1):
        np.savetxt(Path(out) / f"{number}.txt", register(first, other, Path(out)))
