"""Cached machine code never outlives a source that went into it."""

import gc
import importlib
import sys

import numba
import pytest

from adanrg.core.numerics import compiled

DECORATOR = "from adanrg.core.numerics.compiled import compiled\n"
SOURCES = {
    "__init__": "",
    "unrelated": "NUMBER = 1",
    "base": "BASE = 1",
    "constants": "from .base import BASE\nFACTOR = 2 * BASE",
    "layout": "from typing import NamedTuple\nclass Pair(NamedTuple):\n x: int\n y: int",
    "deep/down/callee": DECORATOR + "@compiled\ndef shifted(x): return x + 10",
    "caller": DECORATOR
    + "from kernels.constants import FACTOR\n"
    + "from kernels.deep.down import callee\n"
    + "from kernels.layout import Pair\n"
    + "@compiled\ndef call(pair: Pair): return FACTOR * callee.shifted(pair.x)",
}


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kernels/deep/down").mkdir(parents=True)
    for name, text in SOURCES.items():
        (tmp_path / f"kernels/{name}.py").write_text(text)
    yield tmp_path / "kernels"
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "kernels"]:
        del sys.modules[name]


def imported_anew():
    forget()
    return importlib.import_module("kernels.caller")


def call(module):
    """The value, and whether its code came from the cache."""
    return module.call(module.Pair(x=1, y=2)), bool(module.call.stats.cache_hits)


def edit(folder, name, old, new):
    (folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))


def test_an_edit_of_any_imported_file_recompiles_the_caller(kernels):
    assert call(imported_anew()) == (22, False)
    edit(kernels, "unrelated", "1", "2")
    assert call(imported_anew()) == (22, True)
    edit(kernels, "base", "1", "3")
    assert call(imported_anew()) == (66, False)
    edit(kernels, "layout", "x: int\n y", "y: int\n x")
    assert call(imported_anew()) == (66, False)

    # A process that runs during the edit must not file its old code under the new sources.
    edit(kernels, "deep/down/callee", "10", "20")
    running = imported_anew()
    edit(kernels, "deep/down/callee", "10", "30")
    running.call(running.Pair(x=1, y=2))
    assert call(imported_anew()) == (186, False)
    assert len(list(kernels.rglob("*.nbc"))) <= 2


def test_the_wait_is_explained_once_and_the_collector_comes_back(caplog, monkeypatch):
    monkeypatch.setattr(compiled.announcer, "disabled", False)
    monkeypatch.setattr(compiled._compilation, "_has_told", False)
    for module in ("another_package", "adanrg.solver.new", "adanrg.solver.new"):

        def loop(x):
            return x + 1

        loop.__module__ = module
        assert numba.njit(loop)(1) == 2
        assert caplog.text.count("is compiling its inner loops") == module.startswith("adanrg")
        assert gc.isenabled()
