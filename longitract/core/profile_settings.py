"""The names of the ways in which profiles are made, and how to tell them from a stored result."""

from collections.abc import Mapping
from typing import Any

TRACKING_MODES = ("joint", "per-visit")
# How a map is read between its voxels: trilinear, or by a quadratic B-spline.
KERNELS = ("linear", "spline")
# Where the direction at a crossing comes from: the fibre, or the scan's own tensor there.
TANGENTS = ("fibres", "scan")
# Whether the corrections restore signal lost to pulsation, unless they are told otherwise.
MEND_PULSATION = True

SPACE = "space"
# In `baseline` space, all of a person's visits lie in the first one's scanner space.
BASELINE, SCANNER = "baseline", "scanner"
# Before there was a column for the space, only a run's tables had these.
_OF_A_RUN = {"mni_x", "coverage", "quality"}


def tangents_of(tracking: str) -> str:
    """Visits that share their fibres need their own directions, or flux could never change."""
    return "scan" if tracking == "joint" else "fibres"


def completed(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A run's `profile_settings`, with what format 1 did the same way always and did not record."""
    if "tracking" not in settings:
        return dict(settings)
    implied = {
        "tracker": "tensor",
        "kernel": "spline",
        "tangents": tangents_of(settings["tracking"]),
    }
    return {**implied, "match_shading": False, "mend_pulsation": False, **settings}


def shares_one_space(nodes: Any) -> bool | None:
    """Whether a node table has each person's visits in one space; None if it does not say."""
    if SPACE in nodes:
        return bool((nodes[SPACE] == BASELINE).all())
    return True if set(nodes) >= _OF_A_RUN else None
