"""Unfolds the lists of names in docs/api into their docstrings.

A comment after a name holds its options for mkdocstrings. That looks in a copy of the three
folders, laid out as the package `adanrg`, and so at the checkout whatever is installed.
"""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from mkdocs.plugins import event_priority

_ROOT = Path(__file__).resolve().parents[2]
_FOLDER = tempfile.TemporaryDirectory()
_NAME = re.compile(r"(?m)^- \[`(adanrg\.\S+)`\]\(\S+\)(?: <!-- (.*) -->)?$")


@event_priority(100)  # before mkdocstrings reads its settings
def on_config(config: Any) -> None:
    package = Path(_FOLDER.name) / "adanrg"
    shutil.rmtree(package, ignore_errors=True)
    for name in ("core", "solver", "dmft", "interfaces"):
        shutil.copytree(_ROOT / name, package / name, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__init__.py").touch()
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_FOLDER.name]


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    is_reference = page.file.src_uri.startswith("api/")
    return _NAME.sub(r"::: \1\n    options: {\2}\n", markdown) if is_reference else markdown
