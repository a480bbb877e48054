"""Makes a virtual environment with the checkout installed: environment.py FOLDER REQUIREMENT ..."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# Packages are compiled on first use, which is quicker than compiling all of them on install.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def prepare(folder, *requirements):
    """Create the environment if it is missing, install into it, and return its Python."""
    python = ROOT / folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(ROOT / folder, with_pip=True)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--editable"]
    subprocess.run([*install, *requirements], cwd=ROOT, check=True)
    return python


if __name__ == "__main__":
    prepare(*sys.argv[1:])
