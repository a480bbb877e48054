"""Recipe files: a tract's regions in MNI space, as TOML."""

import tomllib
from functools import cache
from pathlib import Path

from longitract.core.errors import InputError
from longitract.core.image import Image
from longitract.core.recipe import Recipe, parse_recipes
from longitract.io.scans import read_image
from longitract.io.staging import StrPath
from longitract.io.text import read_text


def read_recipes(path: StrPath) -> list[Recipe]:
    """The tract a file defines, or its left and right one. Atlases are looked for beside it."""
    try:
        table = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML ({error}). Correct that line; write paths with / or "
            "between single quotes."
        ) from error

    @cache
    def read_atlas(name: str) -> Image:
        return read_image(Path(path).parent / Path(name).expanduser())

    return parse_recipes({"name": Path(path).stem, **table}, str(path), read_atlas)
