"""The names in the header line of a table."""

import re
import unicodedata
from collections.abc import Callable, Iterator

_SPELLINGS = {"ω": "omega", "γ": "gamma", "δ": "delta", "π": "pi", "σ": "sigma", "ρ": "rho"}
_SPELLINGS |= {"ν": "nu", "τ": "tau", "ε": "eps", "↑": " up", "↓": " dn", "down": "dn"}


def spelled_out(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).replace("\u2206", "δ").lower()
    for old, new in _SPELLINGS.items():
        text = text.replace(old, new)
    return re.sub(r"\\(?:mathrm|text|rm)|[\\${}\"']", "", text).strip()


def ways_to_split(line: str, phrases: Callable[[list[str]], list[str]]) -> Iterator[list[str]]:
    """A line as names. `phrases` joins the words that form one name."""
    line = re.sub(r"^[\s\"]*[#!%/]+\s*|^\s+", "", line).rstrip()
    line = re.sub(r"^(?:columns?|cols?|format)\s*:\s*", "", line, flags=re.IGNORECASE)
    # A remark after the names, and the numbers of the columns.
    line = re.sub(r"\s\((?=[^()]*(?:=|\s[^()]*\s))(?:[^()]|\([^()]*\))*\)$|\s[#!].*", "", line)
    line = re.sub(r"(?:^|(?<=[\s,;]))(?:\d+[:)]|\[\d+\]|\(\d+\))\s*", "", line)
    line = re.sub(r" (?:vs\.?|versus) ", " ", line)
    for separator in (";", "|", "\t", ",", "  "):
        if separator in line:
            inside_brackets = r"(?![^()\[\]]*[)\]])" * (separator == ",")
            cells = re.split(re.escape(separator) + inside_brackets, line.rstrip(";|\t, "))
            yield [cell.strip() for cell in cells if cell.strip()]
            yield [cell.strip() for cell in cells]
    yield line.split()
    yield phrases(line.split())
