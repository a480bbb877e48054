"""Choosing among the diffusion runs and field maps of one BIDS session."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from longitract.core.arrays import unit
from longitract.core.notices import warn
from longitract.io.files import split_name
from longitract.io.names import natural_key
from longitract.io.scans import ScanSummary, inspect_scan
from longitract.io.sidecars import entities, number_in, read_sidecar
from longitract.io.visits import Visit

# A pair of echo times this close gives the same contrast.
_SAME_ECHO_S = 5e-4
_OPPOSITE_LABELS = ({"ap", "pa"}, {"lr", "rl"}, {"si", "is"})
_MOST_BASELINES = 12
_FIELD_SUFFIXES = ("fieldmap", "phasediff", "phase1")


def images_in(folder: Path, *suffixes: str) -> list[Path]:
    """The NIfTI files of a folder with these BIDS suffixes, leaving out phase parts."""
    files = [
        file
        for file in folder.glob("sub-*")
        if split_name(file)[1] in (".nii", ".nii.gz")
        and entities(file)["suffix"] in suffixes
        and entities(file).get("part", "mag") == "mag"
    ]
    # A scan left both packed and unpacked is one run.
    by_stem = {split_name(file)[0]: file for file in sorted(files)}
    return [by_stem[stem] for stem in sorted(by_stem, key=natural_key)]


def session_visit(folder: Path, subject: str, session: str) -> Visit:
    """The runs that share the protocol with most directions, and what corrects their distortion."""
    scans = {file: _inspect(file) for file in images_in(folder / "dwi", "dwi")}
    protocols: list[list[Path]] = []
    for file in (file for file in scans if scans[file].directions):
        alike = [runs for runs in protocols if _same_protocol(runs[0], file, scans)]
        if alike:
            alike[0].append(file)
        else:
            protocols.append([file])
    if not protocols:
        # This raises, with the reason why the scan is not a diffusion scan.
        inspect_scan(next(iter(scans)), weighted=True)
    runs = max(protocols, key=lambda runs: sum(scans[run].directions for run in runs))

    field_scans = _meant_for(runs, images_in(folder / "fmap", "epi"))
    scans |= {file: inspect_scan(file, weighted=False) for file in field_scans}
    others = [file for file in scans if file not in runs]
    reverse = next((file for file in others if _opposed(runs[0], file, scans)), None)
    fieldmaps = [] if reverse else _meant_for(runs, images_in(folder / "fmap", *_FIELD_SUFFIXES))
    fieldmap = fieldmaps[0] if fieldmaps else None
    if unused := [file.name for file in others if file != reverse and file not in field_scans]:
        warn(
            f"{folder}: uses {', '.join(run.name for run in runs)}. Left out, as another protocol "
            f"or unweighted: {', '.join(unused)}. To choose otherwise, use a table of scans."
        )
    return Visit(subject, session, tuple(runs), reverse, fieldmap, scans[runs[0]].date)


def _inspect(file: Path) -> ScanSummary:
    """A short run without a gradient table is a b = 0 series; a long one has lost its table."""
    scan = inspect_scan(file, weighted=False)
    if not scan.directions and scan.volumes > _MOST_BASELINES:
        return inspect_scan(file)
    return scan


def _same_protocol(first: Path, other: Path, scans: Mapping[Path, ScanSummary]) -> bool:
    one, two = scans[first], scans[other]
    names = [{**entities(file), "run": "", "acq": ""} for file in (first, other)]
    echoes = [number_in(read_sidecar(file), "EchoTime", str(file)) for file in (first, other)]
    if echoes[0] and echoes[1]:
        same_contrast = abs(echoes[0] - echoes[1]) < _SAME_ECHO_S
    else:
        same_contrast = entities(first).get("acq") == entities(other).get("acq")
    same_encoding = one.acquisition == two.acquisition and not _opposed(first, other, scans)
    return names[0] == names[1] and same_contrast and same_encoding and one.grid.matches(two.grid)


def _opposed(first: Path, other: Path, scans: Mapping[Path, ScanSummary]) -> bool:
    """By the sidecars' directions, or by `dir-AP` and `dir-PA` if those lack a sign."""
    directions = [
        scan.acquisition.phase_sign * unit(scan.grid.affine[:3, scan.acquisition.phase_axis])
        for scan in (scans[first], scans[other])
        if scan.acquisition.phase_sign and scan.acquisition.phase_axis is not None
    ]
    if len(directions) == 2:
        return bool(directions[0] @ directions[1] < -0.9)
    names = [entities(file) for file in (first, other)]
    return any(
        {name.get(key, "").lower() for name in names} in _OPPOSITE_LABELS for key in ("dir", "acq")
    )


def _meant_for(runs: Sequence[Path], candidates: Sequence[Path]) -> list[Path]:
    """The field scans tied to these runs by B0FieldSource, IntendedFor, or else `acq-dwi`."""
    sidecars = {file: read_sidecar(file) for file in candidates}
    sources = {name for run in runs for name in _texts(read_sidecar(run).get("B0FieldSource"))}
    stems = {split_name(run)[0] for run in runs}
    identified, intended, named, unassigned = (list[Path]() for _ in range(4))
    for file, sidecar in sidecars.items():
        names, targets = (
            _texts(sidecar.get("B0FieldIdentifier")),
            _texts(sidecar.get("IntendedFor")),
        )
        if sources.intersection(names):
            identified.append(file)
        elif stems.intersection(split_name(re.split(r"[/\\:]", path)[-1])[0] for path in targets):
            intended.append(file)
        elif not names and not targets:
            # A field scan tied to nothing often belongs to the session's functional runs.
            label = entities(file).get("acq", "").lower()
            (named if re.search("dwi|dti|diff", label) else unassigned).append(file)
    if unassigned and not (identified or intended or named):
        warn(
            f"{unassigned[0]}: was not used, as nothing ties it to a diffusion scan. "
            "If it belongs to one, add IntendedFor to its sidecar."
        )
    return identified + intended + named


def _texts(value: Any) -> list[str]:
    return [
        item
        for item in (value if isinstance(value, list) else [value])
        if isinstance(item, str) and item
    ]
