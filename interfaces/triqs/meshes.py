"""The real-frequency meshes of TRIQS 4 that their points alone do not identify."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from adanrg.core.errors import InputError

LOGARITHMIC, FREE = "MeshReFreqLog", "MeshReFreqPts"
LOG_PARAMETERS = ("eps", "w_max", "ratio")


@dataclass(frozen=True)
class MeshKind:
    """TRIQS holds two meshes equal only if their classes and their parameters are."""

    tag: str
    parameters: dict[str, float]


def kind_of_mesh(mesh: Any) -> MeshKind | None:
    tag = type(mesh).__name__
    if tag == LOGARITHMIC:
        return MeshKind(tag, {name: float(getattr(mesh, name)) for name in LOG_PARAMETERS})
    return MeshKind(tag, {}) if tag == FREE else None


def logarithmic_points(kind: MeshKind, at_most: int) -> np.ndarray:
    """Plus and minus w_max / ratio^n down to eps. A longer mesh is cut just beyond `at_most`."""
    eps, w_max, ratio = (kind.parameters[name] for name in LOG_PARAMETERS)
    if not (0 < eps <= w_max < np.inf and ratio > 1):
        raise InputError(
            f"a {LOGARITHMIC} needs 0 < eps <= w_max and ratio > 1, unlike {kind.parameters}"
        )
    # Dividing step by step, as TRIQS does, decides whether a point at eps itself belongs.
    falling = np.divide.accumulate(np.append(w_max, np.full(at_most // 2, ratio)))
    falling = falling[falling >= eps]
    return np.append(-falling, falling[::-1])
