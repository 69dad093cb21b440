"""G and Sigma of a problem with pairing."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Nambu:
    """Each is (n, 2F, 2F), between the components of (d_0, ..., d_(F-1), d_0^+, ..., d_(F-1)^+).

    Sigma holds any pairing terms of the model.
    """

    green: np.ndarray
    green_raw: np.ndarray
    self_energy: np.ndarray
