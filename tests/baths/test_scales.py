"""Chains that do not fall off like ω_N: narrow bands, far tails, explicit chains."""

import warnings

import numpy as np
import pytest
from helpers import ALL, close, numbers, same

import xnrg

pytestmark = pytest.mark.filterwarnings("error::xnrg.TruncationWarning")


def occupation(eps, T, delta):
    """Of one free level, by the Matsubara sum; its far part is an integral."""
    near, far = (2 * np.arange(200) + 1) * np.pi * T, np.geomspace(400 * np.pi * T, 1e5, 800)
    low, high = ((1 / (1j * nu - eps - delta(1j * nu))).real for nu in (near, far))
    return 0.5 + 2 * T * low.sum() + np.trapezoid(high * far, np.log(far)) / np.pi


def two_leads(narrow, eps=-0.003):
    d, f = xnrg.Orbital("d", spinful=False), xnrg.Channel("f", spinful=False)
    g = xnrg.Channel("g", narrow, spinful=False)
    return xnrg.Model(eps=(eps, d.n), V=(0.036, xnrg.hopping(d, f)), W=(0.004, xnrg.hopping(d, g)))


@pytest.mark.parametrize("interleave", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    "narrow", [xnrg.FlatBand(0.01), xnrg.Hybridization([-0.02, 0.005], [1, 2])], ids=repr
)
@pytest.mark.slow
def test_leads_of_unequal_width(narrow, interleave):
    def delta(z):
        return 0.036**2 * xnrg.FlatBand().green(z) + 0.004**2 * narrow.green(z)

    options = {"T": 1e-5, "T_min": 1e-6, "z": [0.5, 1], "interleave": interleave}
    run = xnrg.green(two_leads(narrow), omega=[], observe="eps", self_energy=False, **options)
    close(run.expectation, occupation(-0.003, 1e-5, delta), 0.004)
    close(run.conductance, delta(0.0).imag * (1 / (0.003 - delta(0.0))).imag / 2, 0.005)


@pytest.mark.slow
def test_spins_of_unequal_width():
    baths = [xnrg.Hybridization([-D, D], [0.002, 0.002]) for D in (1, 0.01)]
    model = xnrg.anderson(-0.003, 0, bath=xnrg.SpinDependent(*baths))
    run = xnrg.thermal(model, T=1e-4, T_min=1e-5, z=[0.5, 1], observe=["n_up", "n_down"])
    for got, bath in zip(run.expectation.mean("z"), baths, strict=True):
        close(got, occupation(-0.003, 1e-4, lambda z, b=bath: b.fixed_V**2 * b.green(z)), 0.003)
    flow = xnrg.z_average(xnrg.solve(model, T_min=1e-5, z=[0.5, 1]))
    close(flow.entropy_imp[-1], 0.0, 0.02)


def test_waiting_sites_leave_the_hamiltonian_alone():
    """Without truncation, against one chain that is too short to wait for the other."""
    chains = [xnrg.wilson_chain(xnrg.FlatBand(D), N=N) for D, N in ((1, 4), (0.3, 2))]

    def run(baths, **options):
        d = xnrg.Orbital("d", spinful=False)
        f, g = (xnrg.Channel(x, bath, spinful=False) for x, bath in zip("fg", baths, strict=True))
        model = xnrg.Model(V=(0.3, xnrg.hopping(d, f) + xnrg.hopping(d, g)), U=(0.4, d.n * g.n))
        return xnrg.thermal(model, T=0.05, keep=ALL, wrt=["t_1:g", "e_2:g", "t_3:f"], **options)

    # Two more sites that nothing couples to add 2 ln 2 to the entropy.
    padded = [xnrg.Chain(np.pad(x.hoppings, (0, 4 - len(x.hoppings)))) for x in chains]
    want = run(padded)
    for options in ({}, {"order": 2}, {"method": "forward_ad"}, {"interleave": True}):
        got = run(chains, **options)
        close(got.entropy + 2 * np.log(2), want.entropy)
        close(got.entropy_imp, want.entropy_imp)
        close(got.d_free_energy, want.d_free_energy)


def test_each_z_has_its_own_schedule(tmp_path):
    model, options = two_leads(xnrg.FlatBand(0.5)), {"N": 5, "wrt": "t_1", "beta_bar": 2.0}
    both = xnrg.solve(model, z=[0.25, 1], chunk=2, store=tmp_path, **options)
    assert both.kept[0, 1] != both.kept[1, 1]
    for z in (0.25, 1):
        same(both.sel(z=z), xnrg.solve(model, z=z, **options))
    assert xnrg.solve(model, z=[0.25, 1], store=tmp_path, **options).identical(both)
    assert len(list(xnrg.shells(model, z=[0.25, 1], N=3))) == 4


def with_tails(tail):
    x = np.unique(np.concatenate([np.linspace(-1.5, 1.5, 151), np.linspace(-30, 30, 121)]))
    return xnrg.Hybridization(x, 0.05 * (np.sqrt(np.maximum(1 - x * x, 0)) * (1 + x / 3) + tail(x)))


TAILS = {
    "noise": lambda x: 1e-7 + 0 * x,
    "floor": lambda x: 1e-4 + 0 * x,
    "high floor": lambda x: 1e-3 + 0 * x,
    "lorentzian": lambda x: 1e-2 / (1 + x * x),
    "satellite": lambda x: 1e-2 * np.exp(-((x - 24) ** 2)),
}


@pytest.mark.parametrize("name", TAILS)
@pytest.mark.slow
def test_far_tails(name):
    bath = with_tails(TAILS[name])
    options = {"T": 1e-3, "T_min": 1e-4, "z": [0.5, 1], "observe": "n"}
    run = xnrg.thermal(xnrg.anderson(-0.03, 0, bath=bath), **options)
    exact = occupation(-0.03, 1e-3, lambda z: bath.fixed_V**2 * bath.green(z))
    close(run.expectation.mean() / 2, exact, 0.002)


def test_the_kondo_temperature_ignores_a_floor_of_noise():
    T_K = [
        xnrg.kondo_temperature(xnrg.solve(xnrg.kondo(0.3, bath=with_tails(tail)), T_min=1e-4))
        for tail in (TAILS["noise"], lambda x: 1e-7 * (abs(x) < 27))
    ]
    cut = xnrg.solve(xnrg.kondo(0.3, bath=with_tails(lambda x: 0 * x)), T_min=1e-4, z=[0.5, 1])
    close(np.array(T_K) / float(xnrg.kondo_temperature(xnrg.z_average(cut))), 1.0, 0.05)


def test_along_through_folded_tails():
    bath, step = with_tails(TAILS["floor"]), 1e-5
    change = bath.Gamma * np.cos(bath.omega)
    options = {"T": 0.1, "N": 11, "keep": 1100, "omega": [], "matsubara": 2}

    def run(h, **more):
        moved = xnrg.Hybridization(bath.omega, bath.Gamma + h * change)
        return xnrg.green(xnrg.anderson(-0.1, 0.3, bath=moved), **options, **more)

    quotient = (run(step).G_matsubara - run(-step).G_matsubara) / (2 * step)
    close(run(0, along=(bath.omega, change)).d_G_matsubara[..., 0], quotient, 1e-6)


def test_a_chain_remembers_its_mesh(tmp_path):
    mesh, options = {"Lambda": 2.0, "z": 0.5, "N": 12}, {"beta_bar": 2.0, "keep": 200}
    chain = xnrg.wilson_chain(xnrg.FlatBand(), **mesh)
    run = xnrg.solve(xnrg.kondo(0.4, bath=chain), **options)
    same(run, xnrg.solve(xnrg.kondo(0.4), **mesh, **options))
    xnrg.save(run, tmp_path / "run.nc")
    assert xnrg.rerun(xnrg.load(tmp_path / "run.nc")).identical(run)
    with pytest.raises(ValueError, match=r"Lambda must have one value.*2.0, 3.0"):
        xnrg.rerun(run, Lambda=3)


def test_a_chain_typed_in_is_checked():
    made = xnrg.wilson_chain(xnrg.FlatBand(), Lambda=2, N=20)
    model, options = xnrg.kondo(0.4, bath=xnrg.Chain(made.hoppings)), {"beta_bar": 2.0, "keep": 200}
    same(xnrg.solve(model, **options), numbers(xnrg.solve(xnrg.kondo(0.4, bath=made), **options)))
    for hoppings, more, message in (
        (made.hoppings, {"Lambda": 3}, "more slowly.*Lambda=2"),
        (np.full(12, 0.5), {}, "more slowly"),
        ([0.5, 0.3, 0.2, 0.1, 0.05, 0.4, 0.01], {}, "rise again at t_5"),
    ):
        with pytest.warns(xnrg.TruncationWarning) as caught:
            xnrg.thermal(xnrg.kondo(0.4, bath=xnrg.Chain(hoppings)), T=1.0, keep=50, **more)
        assert caught[0].filename == __file__
        with pytest.raises(xnrg.TruncationWarning, match=message), warnings.catch_warnings():
            xnrg.thermal(xnrg.kondo(0.4, bath=xnrg.Chain(hoppings)), T=1.0, keep=50, **more)
