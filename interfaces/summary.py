"""Results as text."""

from dataclasses import fields

import numpy as np

from adanrg.dmft import Solution
from adanrg.solver import Result

Rows = list[tuple[str, object]]


def headline(stored: Result | Solution) -> str:
    """The static values."""
    if isinstance(stored, Result):
        return _table(_static_values(stored))
    return _table(_loop_values(stored) + _static_values(stored.impurity))


def describe(stored: Result | Solution) -> str:
    """Inputs, static values and diagnostics."""
    result = stored if isinstance(stored, Result) else stored.impurity
    inputs: Rows = [("model", result.model), ("hybridization", result.hybridization)]
    inputs += [
        (field.name, getattr(result.settings, field.name)) for field in fields(result.settings)
    ]
    used: Rows = [
        ("symmetry used", ", ".join(result.symmetry) or "none"),
        ("gamma used", result.gamma),
    ]
    diagnostics = {key: value for key, value in result.diagnostics.items() if key != "z_spread"}
    sections = {
        "Inputs": _table(inputs),
        "Results": headline(stored),
        "Diagnostics": _table(used + _flatten(diagnostics)),
    }
    if result.warnings:
        sections["Warnings"] = "\n".join(f"  {warning}" for warning in result.warnings)
    return "\n".join(f"{title}\n{body}" for title, body in sections.items())


def _loop_values(solution: Solution) -> Rows:
    return [
        ("converged", "yes" if solution.converged else "NO"),
        ("iterations", solution.iterations),
        ("residual", solution.residuals[-1]),
        ("mu", solution.mu),
        ("filling", solution.filling),
    ]


def _static_values(result: Result) -> Rows:
    rows: Rows = [
        (name.replace("_", " "), f"{_text(getattr(result, name))}  ± {np.max(error):.1g}")
        for name, error in result.errors.items()
    ]
    if "static_spin_susceptibility" in result.errors:
        rows.append(("kondo temperature", result.kondo_temperature))
    return rows


def _flatten(mapping: dict[str, object], prefix: str = "") -> Rows:
    rows: Rows = []
    for key, value in mapping.items():
        name = prefix + key.replace("_", " ")
        rows += _flatten(value, f"{name}: ") if isinstance(value, dict) else [(name, value)]
    return rows


def _table(rows: Rows) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"  {name:<{width}}  {_text(value)}" for name, value in rows)


def _text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return "  ".join(_text(number) for number in value.ravel().tolist())
    if isinstance(value, float):
        return f"{value:.6g}"
    return "default" if value is None else str(value)
