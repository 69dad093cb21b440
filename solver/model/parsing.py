"""Operators from text. The syntax is Python's, but the text is only parsed, never run."""

import ast
import operator
import re
from collections.abc import Callable
from numbers import Complex
from typing import Any

from adanrg.core.errors import InputError
from adanrg.solver.model.algebra import Operator, Spin, a, a_dag, c, c_dag, local_spin, n, spin

MAX_LENGTH = 20_000
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    f.__name__: f for f in (c, c_dag, n, spin, local_spin, a, a_dag)
}
_ATTRIBUTES = {Operator: ("dagger",), Spin: ("x", "y", "z", "plus", "minus")}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.MatMult: operator.matmul,
    ast.Pow: operator.pow,
}
_PLUS_ADJOINT = re.compile(r"\+\s*h\.?\s*c\.?\s*$", re.IGNORECASE)


def as_operator(name: str, value: object) -> Operator:
    """An operator, a number, a text such as "0.1 * c_dag(0, up) * c(1, up) + h.c.", or a list."""
    if isinstance(value, list | tuple):
        parts = [as_operator(name, term) for term in value]
        return Operator(term for part in parts for term in part.terms.items())
    if isinstance(value, str):
        return _parse(name, value)
    if isinstance(value, bool) or not isinstance(value, Operator | Complex):
        raise InputError(f"{name} must be an operator such as n(0, 'up'), not {value!r:.80}")
    return Operator() + value


def _parse(name: str, text: str) -> Operator:
    if len(text) > MAX_LENGTH:
        raise InputError(f"a term of {name} is longer than {MAX_LENGTH} characters: split it")
    body, adjoint = _PLUS_ADJOINT.subn("", " ".join(text.replace("\u2212", "-").split()))
    try:
        result = as_operator("it", _evaluate(ast.parse(body, mode="eval").body))
    except SyntaxError:
        reason = "write products with *, as in 0.5 * n(0, up) * n(0, dn)"
    except (RecursionError, MemoryError):
        reason = "it is too long or nested too deeply; split it into a list of terms"
    except (ValueError, TypeError, ArithmeticError) as error:
        reason = str(error)
    else:
        return result + result.dagger if adjoint else result
    raise InputError(f"cannot read the term {text[:80]!r} of {name}: {reason}")


def _evaluate(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() | complex() as number):
            # Floats overflow at once, where powers of integers would grow without bound.
            return number * 1.0
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _evaluate(operand)
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as exponent)):
            return _evaluate(left) ** exponent
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
            return _ARITHMETIC[type(sign)](_evaluate(left), _evaluate(right))
        case ast.Call(func=ast.Name(id=function)) if function in _FUNCTIONS:
            keywords = {str(keyword.arg): _argument(keyword.value) for keyword in node.keywords}
            return _FUNCTIONS[function](*map(_argument, node.args), **keywords)
        case ast.Attribute(value=owner, attr=attribute):
            value = _evaluate(owner)
            if attribute in _ATTRIBUTES.get(type(value), ()):
                return getattr(value, attribute)
    known = ", ".join(_FUNCTIONS)
    raise InputError(f"{ast.unparse(node)[:40]!r} is neither a number nor made of {known}")


def _argument(node: ast.expr) -> Any:
    if isinstance(node, ast.Constant):
        return node.value
    return node.id if isinstance(node, ast.Name) else _evaluate(node)
