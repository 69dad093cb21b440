import re
import warnings

import pytest

from adanrg.solver import AccuracyWarning, Adaptive, Anderson, Hybridization, Kondo, NRGSolver
from adanrg.solver.spectra.broadening import Conventional

MODEL, BAND = Anderson(0.5, -0.25), Hybridization.flat(0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_keep": 10}, "too few states.*raise n_keep"),
        ({"e_trunc": 3}, "too few states.*raise e_trunc"),
        ({"Lambda": 1.2, "n_keep": 100}, "Lambda = 1.2 is too small.*raise Lambda"),
        ({"broadening": Adaptive(0.3)}, "underbroadened.*raise alpha"),
        ({"broadening": Adaptive(gamma=1e-6)}, "underbroadened.*raise gamma"),
        ({"sites": 6}, "raise sites"),
        ({"n_z": 1}, "raise n_z"),
    ],
)
def test_a_doubtful_result_names_the_setting_to_change(options, message):
    options = {"n_keep": 150, "n_z": 2, "susceptibilities": False} | options
    with pytest.warns(AccuracyWarning) as caught:
        result = NRGSolver(MODEL, 1e-4, **options).solve(BAND)
    assert [str(each.message) for each in caught] == result.warnings
    assert any(re.search(message, text) for text in result.warnings)


@pytest.mark.parametrize("broadening", [None, Adaptive(), Conventional()])
def test_far_above_the_band_a_chosen_gamma_keeps_the_peaks_apart_without_advice(broadening):
    options = {"n_keep": 100, "n_z": 4, "susceptibilities": False}
    options |= {"broadening": broadening} if broadening else {}
    result = NRGSolver(Anderson(2, -1), 300, **options).solve(Hybridization.semicircular(0.1))
    assert abs(result.omega[result.spectral[:, 0].argmax()]) == pytest.approx(1, abs=0.2)
    assert not any("gamma" in text for text in result.warnings)


@pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")
def test_a_large_correction_of_sigma_is_reported():
    bath = Hybridization.semicircular(0.5)
    with pytest.warns(AccuracyWarning, match="Sigma was rescaled.*raise n_keep"):
        result = NRGSolver(Anderson(3, -0.5), 0.01, Lambda=2, n_z=2, n_keep=15).solve(bath)
    diagnostics = result.diagnostics
    assert max(abs(diagnostics["self_energy_stretch"] - 1), diagnostics["self_energy_shift"]) > 0.02


def test_a_stretch_that_only_the_curves_need_is_blamed_on_broadening():
    solver = NRGSolver(Anderson(0.5, -0.2), 1e-3, Lambda=4, n_z=2, susceptibilities=False)
    result = solver.solve(Hybridization.flat(0.05)).rebroaden(Conventional(3))
    (message,) = (text for text in result.warnings if "rescaled" in text)
    assert message.endswith("raise n_z, or lower alpha")


@pytest.mark.filterwarnings("ignore::adanrg.solver.AccuracyWarning")
def test_a_repulsion_beyond_double_precision_is_reported():
    with pytest.warns(AccuracyWarning, match="use U = inf"):
        NRGSolver(Anderson(1e10, -0.1), 0.01, n_z=2, n_keep=60).solve(BAND)


def test_too_many_poles_for_the_kept_states_are_reported():
    bath = Hybridization.from_poles([-0.9, -0.7, -0.4, -0.1, 0.2, 0.5, 0.6, 0.8], [0.2] * 8)
    with pytest.warns(AccuracyWarning, match="this many poles"):
        NRGSolver(MODEL, 0.01, n_keep=40).solve(bath)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [(MODEL, {}), (Kondo(0.3), {}), (MODEL, {"Lambda": 10, "n_z": 16, "e_trunc": 10})],
)
def test_a_converged_result_is_silent(model, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = NRGSolver(model, 3e-3, **options).solve(BAND)
        with pytest.raises(AccuracyWarning, match="alpha"):
            result.rebroaden(Adaptive(0.4))


@pytest.mark.parametrize(
    "bath", [Hybridization([0.3, 1], [0.1, 0.1]), Hybridization.from_poles([-0.5, 0.5], [1, 1])]
)
def test_a_chain_that_is_never_cut_is_silent(bath):
    assert not NRGSolver(MODEL, 0.01).solve(bath).warnings
