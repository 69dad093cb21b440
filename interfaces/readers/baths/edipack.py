"""What EDIpack's tables leave out, from the input of its run; see docs/hosts/edipack.md."""

import re
from pathlib import Path

from adanrg.core.errors import InputError, notify, real_number
from adanrg.interfaces.tables.text import read_text

_MAX_BYTES = 2**22
# The first is the program's own record, with what its command line changed.
_INPUTS = ("used.*", "input*.conf", "input*.in")
_ENTRY = re.compile(r"^[ \t]*(\w+)[ \t]*=([^!#\n]*)", re.MULTILINE)
_DEFAULTS = {"HFMODE": "T", "NORB": "1", "UST": "0", "JH": "0", "XMU": "0", "ED_USE_KANAMORI": "T"}
_ASK = "give onsite, or onsite=0 if the model holds the levels"


def missing_level(table: Path, is_weiss_field: bool) -> float:
    """The part of the level that `table` lacks. Delta also lacks the chemical potential.

    With HFMODE, EDIpack writes each density in its interaction as n - 1/2. That adds

        -ULOC / 2 - (NORB - 1) (UST - JH / 2)

    to the level, and not to G0.
    """
    if (file := _input_file(table.parent)) is None:
        finding = (
            "with HFMODE, EDIpack's default, its tables lack -U/2 of the level, and no input of "
            f"its run, such as used.inputED.conf, lies beside this one: {_ASK}"
        )
        if is_weiss_field:  # which seems to hold the whole level, while Delta plainly has none
            raise InputError(finding)
        notify(f"{table}: {finding}")
        return 0.0
    entries = _ENTRY.findall(read_text(file, _MAX_BYTES))
    given = _DEFAULTS | {key.upper(): value.strip().lower() for key, value in entries}
    try:
        level = _half_interaction(given, table.name) if _is_true(given["HFMODE"]) else 0.0
        level -= 0.0 if is_weiss_field else _number(given["XMU"])
    except ValueError as error:
        raise InputError(f"cannot take the level from {file} ({error}): {_ASK}") from None
    if level or not is_weiss_field:
        rest = "0" if is_weiss_field else "the level of the driver's Hloc"
        notify(
            f"{table}: by {file.name}, {level:g} is added to the level; the model's eps is {rest}"
        )
    return level


def _input_file(folder: Path) -> Path | None:
    for pattern in _INPUTS:
        if len(found := sorted(folder.glob(pattern))) > 1:
            raise InputError(f"{found[0]} and {found[1]} may both be EDIpack's input: {_ASK}")
        if found:
            return found[0]
    return None


def _half_interaction(given: dict[str, str], name: str) -> float:
    if not _is_true(given["ED_USE_KANAMORI"]) or _is_true(given.get("ED_READ_UMATRIX", "")):
        raise ValueError("its interaction is not given by ULOC, UST and JH")
    orbitals = int(given["NORB"])
    own = [_number(each) for each in given.get("ULOC", "2").split(",")[:orbitals]]
    numbered = re.search(r"_l([1-9])", name)
    index = int(numbered[1]) - 1 if numbered and len(set(own)) > 1 else 0
    if index >= len(own) or (not numbered and len(set(own)) > 1):
        raise ValueError("the table's name does not say which ULOC is its own")
    return -own[index] / 2 - (orbitals - 1) * (_number(given["UST"]) - _number(given["JH"]) / 2)


def _is_true(text: str) -> bool:
    return text.lower().lstrip(".").startswith("t")


def _number(text: str) -> float:
    return real_number("a value", float(text.replace("d", "e")))
