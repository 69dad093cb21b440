"""The names of files that are made from another file."""

import os
from pathlib import Path


def stem(path: Path) -> str:
    """The name without its extension. The end of a number, as in res_U0.5, is no extension."""
    extension = path.suffix[1:]
    return path.stem if extension.isalnum() and extension[0].isalpha() else path.name


def origin(source: Path, product: Path) -> str:
    """The way from a table or picture to its result, which holds if both are moved together."""
    return os.path.relpath(source.parent.resolve() / source.name, product.parent.resolve())
