"""Series registration beside its peers, on known poses and on the Canon series.

python -m Testing.benchmarks.registration [--cases NAME ...] [--peers WORD ...] [--repeats N]

It needs Debian's mricron-data, mrtrix3 and elastix, and pip's antspyx and picsl-greedy.
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from longitract.io.scans import read_dwi, read_image, write_image
from longitract.phantom.poses import pose_error_mm
from Testing.benchmarks import registration_cases as cases
from Testing.benchmarks.measure import DATA, print_table
from Testing.benchmarks.registration_peers import installed_peers, ours

CASES = ("clean", "lesion", "canon-b0", "canon-weighted", "long")


def written(images, folder):
    home = Path(tempfile.mkdtemp(dir=folder))
    paths = [home / f"scan{number}.nii.gz" for number in range(len(images))]
    for image, path in zip(images, paths, strict=True):
        write_image(image, path)
    return paths


def row(name, run, paths, score, folder):
    cost, transforms = run(paths, Path(tempfile.mkdtemp(dir=folder)))
    cells = [name, f"{score(transforms):.4f}", cost.seconds, cost.cpu_seconds, cost.peak_gb]
    print(*cells, file=sys.stderr, flush=True)
    return cells


def fastest_of(repeats, run):
    def repeated(paths, out):
        runs = [run(paths, Path(tempfile.mkdtemp(dir=out))) for _ in range(repeats)]
        return min(runs, key=lambda result: result[0].seconds)

    return repeated


def report(title, figure, entries, score, folder):
    rows = [row(*entry, score, folder) for entry in entries]
    print(title, end="\n\n")
    print_table(["Tool", figure, "Seconds", "CPU seconds", "Peak GB"], rows)


def known_poses(wanted, tools, seed, folder):
    truth, *series = cases.known_series(read_image(cases.COLIN), np.random.default_rng(seed))
    error = partial(pose_error_mm, head_to_scan=truth, centre=cases.CENTRE)
    for case, scans in zip(("clean", "lesion"), series, strict=True):
        if case in wanted:
            paths = written(scans, folder)
            entries = [(name, run, paths) for name, run in tools.items()]
            report(f"Three 2 mm scans, {case}", "Error (mm)", entries, error, folder)


def canon(wanted, tools, folder):
    originals = [DATA / "dwi" / f"{name}.nii.gz" for name in cases.CANON_SERIES]
    scans = [read_dwi(path) for path in originals]
    score = partial(cases.fa_correlation, [cases.inner_fa(scan) for scan in scans])
    whole = [("LongiTract", tools["LongiTract"], originals)]
    report("Canon, whole scans", "FA correlation", whole, score, folder)
    for case, contrast in (("canon-b0", "b0"), ("canon-weighted", "mean_weighted")):
        if case in wanted:
            paths = written([getattr(scan, contrast)() for scan in scans], folder)
            entries = [(name, run, paths) for name, run in tools.items()]
            report(f"Canon, {contrast} only", "FA correlation", entries, score, folder)


def long_series(run, seed, folder):
    rng = np.random.default_rng(seed)
    truth, scans, _ = cases.known_series(read_image(cases.COLIN), rng, count=30, order=0)
    paths = written(scans, folder)
    for count in (3, 30):
        error = partial(pose_error_mm, head_to_scan=truth[:count], centre=cases.CENTRE)
        entries = [("LongiTract", run, paths[:count])]
        report(f"{count} scans of 2 mm", "Error (mm)", entries, error, folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--peers", nargs="*", default=[""], help="words of the peers' names")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=1, help="the fastest run counts")
    options = parser.parse_args()
    peers = installed_peers().items()
    tools = {"LongiTract": ours} | {n: r for n, r in peers if any(w in n for w in options.peers)}
    tools = {name: fastest_of(options.repeats, run) for name, run in tools.items()}
    wanted = set(options.cases)
    with tempfile.TemporaryDirectory() as folder:
        if wanted & {"clean", "lesion"}:
            known_poses(wanted, tools, options.seed, folder)
        if wanted & {"canon-b0", "canon-weighted"}:
            canon(wanted, tools, folder)
        if "long" in wanted:
            long_series(tools["LongiTract"], options.seed, folder)


if __name__ == "__main__":
    main()
