"""Columns of numbers as text."""

import io
from collections.abc import Iterable

import numpy as np


def table_text(columns: Iterable[np.ndarray], header: str = "") -> str:
    """A complex column becomes two, Re and Im. Every number is written with all its digits."""
    parts = [p for c in columns for p in ((c.real, c.imag) if np.iscomplexobj(c) else (c,))]
    stream = io.StringIO()
    np.savetxt(stream, np.column_stack(parts) + 0.0, fmt="% .16e", header=header)
    return stream.getvalue()
