"""Error bands around curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection


def shade(axes: Axes, x: np.ndarray, curve: np.ndarray, error: np.ndarray, colour: Any) -> None:
    """One standard error on either side of a positive curve. The curve alone sets the limits."""
    upper, lower = curve + error, np.maximum(curve - error, 0)
    outline = np.column_stack([np.append(x, x[::-1]), np.append(upper, lower[::-1])])
    band = PolyCollection([outline], facecolors=colour, alpha=0.3, linewidths=0)
    axes.add_collection(band, autolim=False)
