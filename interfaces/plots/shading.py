"""What the panels of curves share: error bands, and an axis for all scales."""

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


def logarithmic_both_ways(axes: Axes, linear_below: float, reach: float) -> None:
    # On a "symlog" axis, every curve with a slope would have a kink at the threshold.
    axes.set_xscale("asinh", linear_width=linear_below / 2)
    axes.set_xlim(-2 * reach, 2 * reach)
    decades = np.arange(np.floor(np.log10(2 * reach)), np.log10(linear_below) + 0.5, -1)
    ticks = 10 ** decades[:: len(decades) // 3 + 1]
    axes.set_xticks([*-ticks, 0, *ticks[::-1]])
    axes.set_xticks([], minor=True)


def is_logarithmic(values: np.ndarray) -> bool:
    """Values that crowd at the lower end were spaced by ratios."""
    return bool(values.max() > 10 * values.min() > 0 and np.median(values) < values.max() / 4)


def literal(text: str) -> str:
    """Matplotlib would take a label with dollar signs for a formula."""
    return text.replace("$", r"\$")
