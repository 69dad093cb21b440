"""A hybridization from a file of any kind."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from adanrg.core.errors import InputError, notify, real_number, unknown, whole_number
from adanrg.core.storage.hdf5 import FORMAT, opened_hdf5, reading
from adanrg.interfaces.readers.baths import arrays, edipack
from adanrg.interfaces.readers.baths.anomalous import HAS_ANOMALOUS_PART, with_anomalous
from adanrg.interfaces.readers.baths.columns import role_of
from adanrg.interfaces.readers.baths.sampled import SampledDelta, sampled_delta
from adanrg.interfaces.tables.header import column_names
from adanrg.interfaces.tables.table import Table, read_table
from adanrg.interfaces.tables.text import file_named, naming
from adanrg.interfaces.tables.weiss_field import as_delta, checked_quantity, recognized
from adanrg.interfaces.triqs.archive import holds_functions
from adanrg.interfaces.triqs.bath import read_delta
from adanrg.solver import Hybridization
from adanrg.solver.bath.hybridization import adjusted
from adanrg.solver.stored import stored_bath

# What follows the frequency in each code's tables.
HOST_COLUMNS = {
    "edmft": "re im",
    "ljubljana": "gamma",
    "w2dynamics": "re_dn -im_dn re_up -im_up",
    "edipack": "im re",
}


def read_hybridization(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    host: str | None = None,
    table: int | None = None,
    dataset: str | None = None,
    eta: float = 0.0,
    onsite: ArrayLike | None = None,
    quantity: str | None = None,
    anomalous: str | os.PathLike[str] | None = None,
) -> Hybridization:
    """Read a text table, or a .npy, .npz or HDF5 file; see docs/tables.md.

    What had to be assumed or repaired gives an `InputNotice`, and what is ambiguous is refused.

    Args:
        path: The file. Its content tells its kind.
        columns: What the columns hold, such as "omega gamma/pi" or "omega_n re im". The names
            after the frequency repeat for each channel. By default a header or the values decide.
        host: Instead of `columns`: "eDMFT", "Ljubljana", "w2dynamics" or "EDIpack".
        table: Which of several tables that were appended to each other, from 0; -1 is the last.
        dataset: The array or group in a .npz or HDF5 file that holds several.
        eta: The imaginary part of the frequencies at which Delta was evaluated.
        onsite: Added to the constant that Re Delta holds. For EDIpack, it is by default read from
            the input of its run.
        quantity: What the file holds: "delta", "weiss" for G0, or "inverse_weiss" for 1 / G0. By
            default its name and its tail decide.
        anomalous: A text file with the anomalous part of a superconducting bath, on the same
            frequencies: the columns are omega, Re, and optionally Im.
    """
    file = file_named("path", path)
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be a name, not {dataset!r}")
    if host is not None and columns is not None:
        raise InputError("give columns or host, not both")
    if table is not None:
        table = whole_number("table", table, at_least=-(10**6), at_most=10**6)
    eta = real_number("eta", eta, at_least=0)
    quantity = checked_quantity(quantity)
    if anomalous is not None and eta:
        raise InputError("a bath with an anomalous part must be given at eta = 0")
    with naming(file):
        content, constant = _content(file, dataset, eta, quantity)
        if isinstance(content, Table):
            if anomalous is None and any(HAS_ANOMALOUS_PART in line for line in content.header):
                raise InputError(f"{HAS_ANOMALOUS_PART}: name its table too, as anomalous")
            given = sampled(file, content, columns=columns, host=host, table=table, eta=eta)
            names = [*column_names(content, role_of), Path(dataset or "").name, file.name]
            given, quantity = _converted(given, file, names, quantity)
            if onsite is None and str(host).strip().lower() == "edipack":
                onsite = edipack.missing_level(file, is_weiss_field=quantity != "delta")
            content = given.bath()
        elif (columns, host, table) != (None, None, None):
            raise InputError("states its own conventions: leave out columns, host and table")
        if constant is not None:
            content = adjusted(content, constant)
    if anomalous is not None:
        content = with_anomalous(content, file_named("anomalous", anomalous))
    return adjusted(content, 0.0 if onsite is None else onsite)


def sampled(
    file: Path,
    source: Table,
    *,
    columns: object = None,
    host: str | None = None,
    table: int | None = None,
    eta: float = 0.0,
) -> SampledDelta:
    """The table of `file`, by the caller's convention, its host's, or its own."""
    is_edmft_spectrum = file.name.startswith("Ac.inp")
    if host is not None:
        key = str(host).strip().lower()
        if key not in HOST_COLUMNS:
            raise InputError(unknown("host", str(host), HOST_COLUMNS))
        pattern = "gamma/pi" if key == "edmft" and is_edmft_spectrum else HOST_COLUMNS[key]
        is_imaginary = "re" in pattern and (source.values[:, 0].real > 0).all()
        columns = f"{'omega_n' if is_imaginary or key == 'w2dynamics' else 'omega'} {pattern}"
    elif columns is None and is_edmft_spectrum and not source.header:
        notify(f"{file}: by its name, this is taken as eDMFT's table of Gamma / pi")
        columns = "omega gamma/pi"
    return sampled_delta(source, str(file), columns, table, eta)


def _converted(
    given: SampledDelta, file: Path, names: list[str], quantity: str | None
) -> tuple[SampledDelta, str]:
    mesh = 1j * given.omega if given.is_matsubara else given.omega
    quantity = quantity or recognized(str(file), names, mesh, given.delta)
    if quantity != "delta" and not given.has_real_part:
        raise InputError("a Weiss field needs its real part as well as its imaginary part")
    delta, eta = as_delta(quantity, mesh, given.delta, given.eta or None)
    return replace(given, delta=delta, eta=eta), quantity


def _content(
    file: Path, dataset: str | None, eta: float, quantity: str | None
) -> tuple[Table | Hybridization, np.ndarray | None]:
    """What the file holds, and a constant that it stores beside a table."""
    start = b""  # a pipe can be read only once, as text; and `read_table` tells why a file cannot
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as stream:
                start = stream.read(16)
    if start.startswith((b"PK\3", b"PK\5")):
        return arrays.read_npz(file, dataset)
    # MATLAB puts a block of text before its HDF5.
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")):
        return _from_hdf5(file, dataset, eta, quantity)
    if dataset is not None:
        raise InputError("dataset is for .npz and HDF5 files, and this is neither")
    return arrays.read_npy(file) if start.startswith(b"\x93NUMPY") else read_table(file), None


def _from_hdf5(
    file: Path, dataset: str | None, eta: float, quantity: str | None
) -> tuple[Table | Hybridization, np.ndarray | None]:
    with arrays.undamaged("HDF5"), opened_hdf5(file) as stored:
        is_ours = str(stored.attrs.get("format")) == FORMAT
        if not is_ours and not holds_functions(stored):
            return arrays.read_datasets(stored, dataset)
    if not is_ours:
        return read_delta(file, dataset, eta=eta or None, quantity=quantity), None
    if eta or quantity not in (None, "delta"):
        raise InputError("holds a result, whose bath is Delta and needs no eta")
    with reading(file) as stored:
        name = f"{dataset or 'impurity'}/hybridization"
        if name not in stored:
            raise InputError(f"holds a result without the group {name}")
        return stored_bath(stored[name]), None
