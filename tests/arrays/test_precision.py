"""Single precision is within 2e-4 of double, or it warns."""

from functools import partial

import numpy as np
import pytest
from helpers import numbers, same

import xnrg
from xnrg._kernels import lapack

pytestmark = pytest.mark.filterwarnings("error::xnrg.NumericalWarning")

MODEL = xnrg.anderson(-0.14, 0.3, 0.1)
TWISTED = xnrg.Model(
    U=(0.3, (d := xnrg.Orbital("d")).n_up * d.n_down),
    V=(0.15, xnrg.hopping(d, xnrg.Channel("f"))),
    B=(0.05, d.Sy),
    eps=(-0.1, d.n),
)
SMALL = {"N": 8, "keep": 60}
CALLS = {
    "∂NRG": partial(xnrg.solve, MODEL, wrt=["U", "B", "t_3"], order=2, levels=2, **SMALL),
    "forward": partial(xnrg.solve, MODEL, wrt="V", order=2, method="forward_ad", levels=2, **SMALL),
    "complex": partial(xnrg.solve, TWISTED, wrt="B", levels=2, **SMALL),
    "backward": partial(xnrg.thermal, MODEL, T=0.05, wrt=["hoppings", "energies"], **SMALL),
    "green": partial(
        xnrg.green, MODEL, T=0.05, wrt="U", matsubara=2, correlators="chi_charge", **SMALL
    ),
}


def compare(call, **options):
    single, double = call(precision="single", **options), numbers(call())
    same(single, double, 2e-4)
    return any((single[name] != double[name]).any() for name in ("entropy", "G") if name in double)


@pytest.mark.parametrize("name", CALLS)
def test_every_entry_point_on_every_backend(name, backend):
    assert compare(CALLS[name], **backend)


@pytest.mark.slow
def test_a_long_chain():
    assert compare(partial(xnrg.solve, MODEL, N=100, keep=60, wrt=["U", "B"], order=2, levels=1))


@pytest.mark.slow
def test_spectra_far_down_the_chain():
    call = partial(xnrg.green, MODEL, T=1e-18, N=82, keep=60, omega=[0, 1e-16, 1e-5], wrt="U")
    single, double = (call(precision=x, correlators="chi_spin") for x in ("single", "double"))
    for name in ("A", "Z", "d_Z", "chi_spin", "d_chi_spin", "conductance"):
        assert 0 < abs(single[name] - double[name]).max() < 2e-4 * abs(double[name]).max()


def test_a_tiny_field_is_not_lost():
    model = xnrg.kondo(0.05, B=1e-8)
    single, double = (xnrg.solve(model, N=40, keep=40, precision=x) for x in ("single", "double"))
    assert (double.levels * double.scale)[29, 1] == pytest.approx(1e-8, rel=0.1)
    assert 0 < abs(single.levels - double.levels).max() < 2e-4


@pytest.mark.slow
def test_a_derivative_beyond_its_range_is_still_right():
    call = partial(xnrg.solve, xnrg.kondo(-0.2), N=100, keep=30, wrt="B", order=2, levels=1)
    single, double = call(precision="single"), call()
    assert abs(single.d2_free_energy / double.d2_free_energy - 1).max() < 2e-4


@pytest.mark.parametrize("call", [xnrg.solve, lambda *a, **k: list(xnrg.shells(*a, **k))])
def test_it_warns_where_no_symmetry_stops_the_rounding(call):
    options = {"N": 24, "keep": 40, "precision": "single"}
    call(xnrg.kondo(-0.2), **options)
    with pytest.warns(xnrg.NumericalWarning, match='precision="double"') as caught:
        call(xnrg.kondo(-0.2), symmetry="charge+sz", **options)
    assert sum(w.category is xnrg.NumericalWarning for w in caught) == 1


def test_shells_hold_single_matrices_in_physical_units():
    options = {"N": 16, "keep": 40, "wrt": "U"}
    *_, single = xnrg.shells(MODEL, precision="single", **options)
    *_, double = xnrg.shells(MODEL, **options)
    for sector in double.sectors:
        assert single.vectors[sector].dtype == np.float32
        assert np.abs(single.energies[sector] - double.energies[sector]).max() < 2e-4 * double.scale
        slopes = [np.trace(x.d_hamiltonian("U")[sector][0]) for x in (single, double)]
        assert slopes[0] == pytest.approx(slopes[1], rel=2e-4)


def test_it_is_recorded_and_double_is_not(tmp_path):
    call = partial(xnrg.solve, MODEL, N=3, keep=30)
    run = call(precision="single", store=tmp_path / "single")
    same(xnrg.rerun(run), run, 1e-12)
    same(call(precision="single", store=tmp_path / "single"), run, 0)
    with pytest.raises(ValueError, match="precision"):
        call(store=tmp_path / "single")
    assert call(precision="double").options == call().options


@pytest.mark.slow
def test_dmft():
    call = partial(xnrg.dmft.solve, U=2.0, T=0.05, keep=150, Lambda=3.0, z=1.0, tolerance=0.02)
    single, double = call(precision="single"), call()
    assert 0 < abs(single.A - double.A).max() < 2e-4


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "half"},
        {"precision": "single", "method": "finite_difference", "wrt": "U"},
        {"precision": "single", "regularize": xnrg.Noise(1e-8)},
        {"precision": "single", "accuracy": 1e-4},
    ],
)
def test_refusals(options):
    with pytest.raises(ValueError, match="precision"):
        xnrg.solve(MODEL, **options)


@pytest.mark.parametrize("kind", [np.float32, np.complex64])
def test_lapack_reads_the_lower_triangle(kind):
    real, imag = np.random.default_rng(0).normal(size=(2, 3, 40, 40))
    whole = (real + 1j * imag if kind is np.complex64 else real).astype(kind)
    whole += whole.conj().mT
    values, vectors = lapack.eigh(np.tril(whole))
    assert (
        vectors.dtype == kind and lapack._routine(lapack._ROUTINES[vectors.dtype.char]) is not None
    )
    assert np.abs(whole @ vectors - vectors * values[:, None, :]).max() < 1e-4
    assert np.abs(values - np.linalg.eigvalsh(whole)).max() < 1e-4
