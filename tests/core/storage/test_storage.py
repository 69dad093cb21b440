import errno
import itertools
import os
import stat
import struct
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from processes import run
from released import unpacked

from adanrg.core.storage.replacing import write_atomically
from adanrg.dmft import DMFT, Bethe, ScanResult, Solution, TightBinding
from adanrg.interfaces import read_hybridization
from adanrg.solver import (
    Adaptive,
    Anderson,
    Conventional,
    Hybridization,
    Impurity,
    InputError,
    NRGSolver,
    Result,
    n,
)

BATHS = [
    Hybridization(
        [-1, 1], [[0.1, 0.2], [0.3, 0.1]], [0.1, 0.0], band_edge=0.9, self_consistent=True
    ),
    Hybridization.from_poles([0.1, -0.5], [0.2j, 0.3], 0.1),
]


def solved(bath=BATHS[0]):
    solver = NRGSolver(
        Anderson(1, -0.4, 0.1), 0.05, n_z=2, sites=3, broadening=Conventional(1, 0.01)
    )
    return solver.solve(bath)


@pytest.mark.parametrize("bath", BATHS)
def test_a_stored_result_comes_back_whole(tmp_path, bath):
    result = solved(bath)
    result.save(tmp_path / "result.h5")
    loaded = Result.load(tmp_path / "result.h5")
    assert (loaded.model, loaded.settings, loaded.symmetry) == (
        result.model,
        result.settings,
        result.symmetry,
    )
    for name in (
        "omega",
        "green",
        "self_energy",
        "spectral_raw",
        "occupation",
        "t_matrix",
        "spin_susceptibility",
        "spectral_error",
        "self_energy_error",
        "spectral_raw_error",
        "t_matrix_error",
        "spin_susceptibility_error",
    ):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
    np.testing.assert_equal(loaded.diagnostics, result.diagnostics)
    assert loaded.hybridization.self_consistent == bath.self_consistent
    np.testing.assert_equal(loaded.errors, result.errors)
    for name in ("thermodynamics", "flow", "gamma_scan", "discrete"):
        np.testing.assert_equal(vars(getattr(loaded, name)), vars(getattr(result, name)))
    np.testing.assert_array_equal(loaded.matsubara(3).green, result.matsubara(3).green)
    np.testing.assert_array_equal(
        loaded.rebroaden(Adaptive()).green, result.rebroaden(Adaptive()).green
    )


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "result.h5"
    solved(BATHS[1]).save(path)
    old = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"cannot write .*result\.h5: No space left"):
        solved().save(path)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "result.h5"
    with pytest.raises(InputError, match="no such file"):
        Result.load(path)
    solved().save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99"):
        Result.load(path)
    for content in (b"", b"text", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            Result.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="not one that adanrg wrote"):
        Result.load(path)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_here_loads_and_can_be_replaced(tmp_path, mode):
    path, result = tmp_path / "result.h5", solved()
    result.save(path)
    with h5py.File(path, mode) as file:
        np.testing.assert_array_equal(Result.load(path).green, result.green)
        np.testing.assert_array_equal(read_hybridization(path).gamma, BATHS[0].gamma)
        result.save(path)
        assert file.attrs["kind"] == "impurity"


def test_a_scan_that_is_open_is_still_protected(tmp_path):
    path = unpacked("format_1", tmp_path / "scan.h5")
    with h5py.File(path), pytest.raises(InputError, match="whole scan"):
        Result.load(path).save(path)


@pytest.mark.parametrize("content", ["text", "hdf5", "loop"])
def test_a_refused_save_loses_neither_the_file_nor_the_result(tmp_path, content):
    path, result = tmp_path / "U0.5", solved()
    if content == "loop":
        unpacked("format_2_checkpoint", path)
    elif content == "hdf5":
        with h5py.File(path, "w") as file:
            file["hopping"] = [1.0]
    else:
        path.write_text("notes")
    before = path.read_bytes()
    for _ in range(2):
        with pytest.raises(InputError, match="was saved as") as refusal:
            result.save(path, overwrite=content != "loop")
        (copy,) = [file for file in tmp_path.glob("U0.5.*.h5") if str(file) in str(refusal.value)]
        np.testing.assert_array_equal(Result.load(copy).green, result.green)
    assert (path.read_bytes(), len(list(tmp_path.iterdir()))) == (before, 3)
    if content == "loop":
        result.save(path, overwrite=True)
        assert Result.load(path).model == result.model


def test_an_hdf5_without_the_option_of_locking_reads_all_files(tmp_path, monkeypatch):
    def older(self, *arguments, opened=h5py.File.__init__, **options):
        if "locking" in options:
            raise ValueError("HDF5 version >= 1.12.1 or 1.10.x >= 1.10.7 required for file locking")
        opened(self, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", older)
    solved().save(tmp_path / "a.h5")
    np.testing.assert_array_equal(read_hybridization(tmp_path / "a.h5").gamma, BATHS[0].gamma)


def test_a_stale_handle_is_tried_again_and_is_no_damage(tmp_path, monkeypatch):
    def on_nfs(self, *arguments, opened=Path.open, **options):
        if self == path and next(stale):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return opened(self, *arguments, **options)

    path, result = tmp_path / "a.h5", solved()
    result.save(path)
    monkeypatch.setattr(Path, "open", on_nfs)
    stale = itertools.cycle([True, False])
    assert Result.load(path).model == result.model
    stale = itertools.repeat(True)
    with pytest.raises(OSError, match=r"cannot read .*a\.h5: Stale"):
        Result.load(path)


def test_a_file_that_another_process_has_locked_loads(tmp_path):
    solved().save(tmp_path / "result.h5")
    load = "from adanrg.solver import Result; Result.load('result.h5')"
    with h5py.File(tmp_path / "result.h5", "r+", locking=True):
        # This setting overrides what a program asks for.
        done = run(sys.executable, "-c", load, folder=tmp_path, HDF5_USE_FILE_LOCKING="TRUE")
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_rewrite_keeps_the_permissions_and_a_new_file_gets_the_umask(tmp_path):
    path, result = tmp_path / "result.h5", solved()
    before = os.umask(0o027)
    try:
        result.save(path)
        assert stat.S_IMODE(path.stat().st_mode) == 0o640
        for mode in (0o600, 0o666):
            path.chmod(mode)
            result.save(path)
            assert stat.S_IMODE(path.stat().st_mode) == mode
    finally:
        os.umask(before)


@pytest.mark.skipif(not hasattr(os, "setxattr"), reason="needs Linux's access lists")
def test_a_rewrite_keeps_the_group_and_the_access_list(tmp_path):
    path, name = tmp_path / "table.dat", "system.posix_acl_access"
    path.touch()
    # The owner and one colleague may write; the group and the others have no access.
    entries = [(1, 6, -1), (2, 6, 4321), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    group = max(os.getgroups(), default=os.getgid()) if os.geteuid() else 4321
    try:
        os.chown(path, -1, group)
        os.setxattr(path, name, access)
    except OSError:
        pytest.skip("this file system has no access lists")
    write_atomically(path, b"new")
    assert (path.read_bytes(), path.stat().st_gid, os.getxattr(path, name)) == (
        b"new",
        group,
        access,
    )


def test_a_file_of_format_version_1_opens_whole(tmp_path):
    """A scan of U = 0 and 1 at half filling, which holds every group of the format."""
    path = unpacked("format_1", tmp_path / "scan.h5")
    scan, solution, result = ScanResult.load(path), Solution.load(path), Result.load(path)
    assert scan["mu"].tolist() == [0, 0.5]
    assert scan["double_occupancy"][0] == pytest.approx(0.25)
    assert (solution.lattice, result.model) == (Bethe(), Anderson(1))
    assert solution.filling == pytest.approx(1)
    assert result.thermodynamics.entropy[-1] == pytest.approx(np.log(4), rel=1e-3)
    assert np.isfinite(result.spin_susceptibility_error).all()
    rebroadened = result.rebroaden(Conventional())
    np.testing.assert_allclose(rebroadened.diagnostics["spectral_integral"], 1, atol=3e-3)


def test_a_file_of_format_version_2_opens_whole(tmp_path):
    """A scan of mu = -0.1 and 0.1 for two spinless orbitals that mix, with a correlator."""
    path = unpacked("format_2", tmp_path / "scan.h5")
    scan, solution, result = ScanResult.load(path), Solution.load(path), Result.load(path)
    assert scan["mu"].tolist() == [-0.1, 0.1]
    assert scan["orbital_filling"].shape == (2, 2)
    assert isinstance(solution.lattice, TightBinding)
    assert result.model == Impurity(0.3 * n(0) * n(1), 2, spinful=False)
    assert not result.hybridization.is_diagonal
    assert result.expectation(n(1)) == pytest.approx(result.occupation[1])
    rebroadened = result.rebroaden(Conventional())
    np.testing.assert_allclose(
        rebroadened.correlators["mixed"], rebroadened.green_raw[:, 0, 1], atol=1e-9
    )


def test_a_checkpoint_of_the_earlier_defaults_resumes_from_its_script(tmp_path):
    """Two iterations of this loop, by the release of format version 2."""

    def loop(**options):
        solver = NRGSolver(Anderson(1), 0.2, n_keep=60, susceptibilities=False, **options)
        return DMFT(Bethe(), solver, mu=0.2)

    path = unpacked("format_2_checkpoint", tmp_path / "loop.h5")
    stored = Solution.load(path)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(stored.impurity.spectral, file["impurity/curves/spectral"])
    assert stored.impurity.settings.Lambda == 2
    assert stored.spectral_error.shape == stored.spectral.shape
    with pytest.raises(InputError, match=r"Lambda is 2.0 there and 3.0 here"):
        loop(Lambda=3).run(checkpoint=path)
    resumed = loop().run(checkpoint=path)
    assert resumed.converged
    np.testing.assert_array_equal(resumed.residuals[:2], stored.residuals)
    assert resumed.filling == pytest.approx(loop().run().filling, abs=2e-4)
    with pytest.raises(InputError, match=r"Lambda is 3.0 there and 2.0 here"):
        loop(Lambda=2).run(checkpoint=path)


def test_a_file_of_format_version_3_opens_whole(tmp_path):
    """A scan of one point at infinite U and mu = 0, with default broadening."""
    path = unpacked("format_3", tmp_path / "scan.h5")
    (point,), solution = ScanResult.load(path).points, Solution.load(path)
    assert solution.impurity.model == Anderson(np.inf)
    assert solution.filling == pytest.approx(point.filling, abs=1e-14)
    np.testing.assert_array_equal(point.spectral_error, solution.spectral_error)
    with h5py.File(path) as file:
        stored = file["impurity/error_bands/self_energy"]
        np.testing.assert_array_equal(solution.impurity.self_energy_error, stored)
    impurity = solution.impurity
    assert impurity.spectral_raw_error.shape == impurity.spectral_raw.shape
    assert np.isfinite(impurity.spectral_raw_error).all()
