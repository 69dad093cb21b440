"""What the tests share that install the package into an environment of their own."""

import shutil
from pathlib import Path

from processes import run

ROOT = Path(__file__).resolve().parents[2]


def succeed(*command, folder):
    done = run(*command, folder=folder, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def copy_of_source(folder):
    """So that building leaves nothing in the checkout."""
    junk = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "*.h5")
    return shutil.copytree(ROOT, folder / "source", ignore=junk)
