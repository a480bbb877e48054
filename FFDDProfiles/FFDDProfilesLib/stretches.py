"""The list of places worth a look."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from FFDDProfilesLib.results import Results
from FFDDProfilesLib.state import METRICS, metricName
from FFDDProfilesLib.views import Views
from longitract.core.arrays import Array

ALPHA = 0.05
STEADY_NODES = 7


@dataclass(frozen=True)
class Stretch:
    """A run of nodes, and the settings that show its peak `node`."""

    text: str
    tract: str
    session: str
    metric: str
    colouring: str
    node: int


def listStretches(views: Views) -> tuple[str, list[Stretch]]:
    """A heading that says what the list is, and the list, most abnormal first."""
    results, metric, colouring = views.results, views.metric, views.colouring
    if colouring == "group" and results.groups:
        tests = {
            tract: results.group(tract, metric).get("p_fwe", np.nan) for tract in results.tracts
        }
        tested = [tract for tract, p in tests.items() if np.isfinite(p).any()]
        found = [one for tract in tested for one in _groupRuns(results, tract, metric)]
        what = f"the groups differ in {metricName(metric)} (p < 0.05, corrected along each tract)"
        return _heading(found, what, tested, results.tracts), found
    if results.scores:
        found = [_abnormal(views, row) for row in results.scores["stretches"]]
        what = "this person departs from the norm (p < 0.05 over all tests)"
        return _heading(found, what, results.scores["tested"], results.measuredTracts), found
    if len(results.sessions) < 2:
        return "Load a norm in step 5 to find abnormal stretches.", []
    peaks = [_largestChange(views, tract, metric) for tract in results.measuredTracts]
    ranked = sorted((peak for peak in peaks if peak), key=lambda peak: -peak[0])
    heading = "Each tract's largest change. Without a norm (step 5), it may be only rescan noise."
    return heading, [stretch for _, stretch in ranked]


def _heading(found: list[Stretch], what: str, tested: list[str], tracts: list[str]) -> str:
    """A tract that could not be tested must not pass for a normal one."""
    untested = ", ".join(tract for tract in tracts if tract not in tested)
    verdict = f"Stretches where {what}:" if found else f"There is no stretch where {what}."
    parts = [f"Not tested: {untested}."] * bool(untested) + [verdict] * bool(tested)
    return " ".join(parts)


def _abnormal(views: Views, row: dict[str, Any]) -> Stretch:
    results = views.results
    tract, session = row["tractID"], row["sessionID"]
    name = metricName(row["metric"]) if row["metric"] in METRICS else "all measures together"
    change = row["kind"] == "change"
    size = "" if row["metric"] == "combined" else f" {row['peak_z']:+.1f} SD"
    text = (
        f"{tract}{views.marks(tract, session)}, {row['start_mm']:.0f}-{row['end_mm']:.0f} mm: "
        f"{'change in ' * change}{name}{size}, p {row['p_person']:.2g} ({session})"
    )
    metric = row["metric"] if row["metric"] in METRICS else "fa_ffdd"
    colouring = "change" if change else "z"
    # Change is drawn on the baseline's nodes, so the place is carried over by its position.
    shown = results.profile(tract, results.baseline(tract) if change else session)
    away = sum((shown[axis] - row[axis]) ** 2 for axis in ("x", "y", "z"))
    return Stretch(text, tract, session, metric, colouring, int(np.nanargmin(away)))


def _largestChange(views: Views, tract: str, metric: str) -> tuple[float, Stretch] | None:
    results = views.results
    changes = {one: results.change(tract, one, metric).get("percent") for one in results.sessions}
    steady = {one: _steady(row) for one, row in changes.items() if row is not None}
    session = max(steady, key=lambda one: np.abs(steady[one]).max(), default="")
    if not session or not steady[session].any():
        return None
    level, percent = steady[session], results.change(tract, session, metric)["percent"]
    peak = level[np.abs(level).argmax()]
    node = int(np.where(level == peak, np.abs(percent), 0).argmax())
    first, last = next(run for run in _runs(level / peak >= 0.5) if run[0] <= node <= run[1])
    arcMm = results.profile(tract, results.baseline(tract))["arc_mm"]
    text = (
        f"{tract}{views.marks(tract, session)}, {arcMm[first]:.0f}-{arcMm[last]:.0f} mm: "
        f"{metricName(metric)} {percent[node]:+.0f}% ({session})"
    )
    return abs(peak), Stretch(text, tract, session, metric, "change", node)


def _groupRuns(results: Results, tract: str, metric: str) -> list[Stretch]:
    group, session = results.group(tract, metric), results.shownSession()
    ownToNorm = results.score(tract, session, metric).get("norm_node")
    found = []
    for first, last in _runs(group["p_fwe"] < ALPHA) if group else []:
        peak = first + int(np.abs(group["t"][first : last + 1]).argmax())
        side = "lower" if group["t"][peak] < 0 else "higher"
        text = (
            f"{tract}, nodes {first}-{last}: {metricName(metric)} "
            f"{side} in cases, p {group['p_fwe'][peak]:.2g}"
        )
        node = peak if ownToNorm is None else np.nan_to_num(abs(ownToNorm - peak), nan=1e9).argmin()
        found.append(Stretch(text, tract, session, metric, "group", int(node)))
    return found


def _steady(percent: Array) -> Array:
    """A running median, in which a spike of a node or two does not count; 0 where missing."""
    padded = np.pad(np.nan_to_num(percent), STEADY_NODES // 2, mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, STEADY_NODES)
    return np.where(np.isfinite(percent), np.median(windows, axis=1), 0)


def _runs(flags: Array) -> list[tuple[int, int]]:
    """The first and last index of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))
