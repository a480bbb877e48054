"""Outputs that appear whole or not at all: written beside the target, then renamed."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from longitract.core.errors import OutputError

STAGING_PREFIX = ".longitract-staging-"

StrPath = str | os.PathLike[str]


@contextmanager
def staged_folder(target: StrPath, *, inputs: Iterable[StrPath] = ()) -> Iterator[Path]:
    """Yield an empty folder whose files move into `target` when the block succeeds.

    Other files in `target` stay. If the block fails, or a file would replace one of `inputs`,
    nothing changes and `target` is not created.
    """
    folder = Path(target).absolute()
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir():
        raise OutputError(f"{existing}: is a file, not a folder. Choose another output folder.")
    stage = existing / f"{STAGING_PREFIX}{uuid.uuid4().hex[:12]}"
    try:
        stage.mkdir()
        yield stage
        _publish(stage, folder, [Path(path) for path in inputs])
    except OSError as error:
        raise cannot_write(folder, error) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def staged_file(target: StrPath, *, inputs: Iterable[StrPath] = ()) -> Iterator[Path]:
    """Yield a path of the same name to write to. Files written next to it move with it."""
    with staged_folder(Path(target).parent, inputs=inputs) as stage:
        yield stage / Path(target).name


def cannot_write(target: Path, error: OSError) -> OutputError:
    """The user's account of a failed write."""
    return OutputError(
        f"{target}: cannot be written ({error.strerror or error}). "
        "Check the folder's permissions and free space, then run the same command again."
    )


def _publish(stage: Path, folder: Path, inputs: list[Path]) -> None:
    files = sorted(path for path in stage.rglob("*") if path.is_file())
    moves = [(file, folder / file.relative_to(stage)) for file in files]
    for _, place in moves:
        if place.is_dir():
            raise OutputError(f"{place}: is a folder, not a file. Choose another output.")
        if place.exists() and any(path.exists() and place.samefile(path) for path in inputs):
            raise OutputError(f"{place}: is an input and would be replaced. Choose another output.")
    for _, place in moves:
        place.parent.mkdir(parents=True, exist_ok=True)
    for file, place in moves:
        file.replace(place)
