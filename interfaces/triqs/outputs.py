"""The objects that receive a solver's results: those it already has, wherever they fit."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from adanrg.core.errors import InputError
from adanrg.interfaces.triqs.blocks import (
    BlockGf,
    Gf,
    as_blocks,
    is_single,
    mesh_values,
    named_blocks,
    same_mesh,
)


def copy_of(template: Any) -> Any:
    """A function of the caller's own class, or of ours if that has no `copy`."""
    if isinstance(template, Mapping):
        return {name: copy_of(block) for name, block in template.items()}
    if hasattr(template, "copy") and not isinstance(template, list):
        function = template.copy()
    else:
        blocks = as_blocks(template, "the input")
        function = blocks[""] if is_single(template) else BlockGf(blocks)
    if not all(np.iscomplexobj(block.data) for _, block in named_blocks(function)):
        raise InputError("the input must hold complex numbers")
    return function


def can_stand_for(present: Any, new: Any, others: Iterable[Any]) -> bool:
    """Whether filling `present` is as good as filling `new`, and leaves the `others` alone."""
    ours, theirs = _blocks(present), _blocks(new)
    if ours.keys() != theirs.keys():
        return False
    arrays = [block.data for block in ours.values()]
    outside = [block.data for other in others for block in _blocks(other).values()]
    pairs = [*combinations(arrays, 2), *((a, b) for a in arrays for b in outside)]
    return all(_fits(ours[name], theirs[name]) for name in ours) and not any(
        np.may_share_memory(*pair) for pair in pairs
    )


def fill(function: Any, parts: Mapping[str, np.ndarray]) -> None:
    for name, block in named_blocks(function):
        block.data[...] = parts[name].reshape(block.data.shape)


def _blocks(function: Any) -> dict[str, Any]:
    """Empty for anything that is no Green's function."""
    try:
        blocks = dict(named_blocks(function))
    except (TypeError, ValueError):
        return {}
    return blocks if all(map(is_single, blocks.values())) else {}


def _fits(present: Any, new: Any) -> bool:
    data = present.data
    return (
        isinstance(data, np.ndarray)
        and (data.dtype, data.shape, data.flags.writeable) == (complex, new.data.shape, True)
        # Another library's << takes none of our objects.
        and (isinstance(new, Gf) or not isinstance(present, Gf))
        and same_mesh(mesh_values(present.mesh, "an output"), mesh_values(new.mesh, "the input"))
    )
