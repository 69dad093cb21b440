"""A digest of a module's source, and of all that it imports from its own package."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import NamedTuple


class _Source(NamedTuple):
    spec: object
    content: bytes
    imports: frozenset[str]


_sources: dict[str, _Source] = {}


def source_digest(name: str) -> str:
    """Of a module whose imports have run. Raises OSError if a source cannot be read."""
    package, contents, waiting = name.partition(".")[0], {}, [name]
    while waiting:
        if (each := waiting.pop()) not in contents and each in sys.modules:
            _, contents[each], imports = _source(sys.modules[each])
            waiting += [other for other in imports if other.partition(".")[0] == package]
    return hashlib.sha256(repr(sorted(contents.items())).encode()).hexdigest()


def _source(module: ModuleType) -> _Source:
    """Read once for each import or reload: a later edit is not the code that runs."""
    known = _sources.get(module.__name__)
    if known is None or known.spec is not module.__spec__:
        file = getattr(module, "__file__", None)
        text = Path(file).read_bytes() if file else b""
        imports = _imports(ast.parse(text), module.__package__) if file else ()
        known = _Source(module.__spec__, hashlib.sha256(text).digest(), frozenset(imports))
        _sources[module.__name__] = known
    return known


def _imports(node: ast.AST, package: str | None) -> Iterator[str]:
    """Those outside functions, since only they give names that compiled code can see."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        for alias in node.names:
            submodule = f"{origin}.{alias.name}"
            yield submodule if submodule in sys.modules else origin
    elif not isinstance(node, ast.FunctionDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imports(child, package)
