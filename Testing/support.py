"""What tests need from outside the checkout, and a way to run the command line."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
CANON_SERIES = (
    "canon-2020/ortho",
    "canon-2020/headturn",
    "canon-2021/ortho",
    "canon-2021/headturn",
)


def require(present, what):
    """Skip when something is absent, but fail when CI is set."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def shared(relative):
    """A path under ../shared/data."""
    path = SHARED / "data" / relative
    require(path.exists(), f"../shared/data/{relative}")
    return path


def canon_series():
    return [shared(f"dwi/{name}.nii.gz") for name in CANON_SERIES]


def program(name, debian_package):
    """The path of a program from a Debian package."""
    path = shutil.which(name)
    require(path, f"{name}, from the Debian package {debian_package}")
    return path


def longitract(*arguments, status=0, cwd=None):
    """Run the command line in a new process and check its exit status."""
    result = subprocess.run(
        [sys.executable, "-m", "longitract", *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        env={**os.environ, "PYTHONUTF8": "1"},
        cwd=cwd,
        check=False,
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == status, result.stdout + result.stderr
    return result
