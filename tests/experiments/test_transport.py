"""`transport` against exact diagonalization, Landauer, Meir and Wingreen, and Onsager."""

import exact
import numpy as np
import pytest
from devices import dot, landauer, spinless
from helpers import ALL, close

import xnrg
from xnrg._quantities.readouts.kubo import Kubo
from xnrg._quantities.readouts.pade import Pade

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")
LR = {"between": ("L", "R")}
ROUGH = {"keep": 60, "Lambda": 6.0, "z": [0.5, 1.0], "T_min": 0.01}
RING = [[0.02, 0.03], [0.03, -0.03]]


def covers(run, name, true, tolerance):
    missed = np.abs(run[name].values - true)
    assert (missed <= tolerance).all() and (missed <= 2 * run[f"{name}_error"].values + 1e-9).all()


def on_matsubara(monkeypatch, *arguments, **options):
    """πν χ(iν) between all charges of the run, as [a, b, ν]; and the run."""
    seen, sums = [], Kubo.sums
    monkeypatch.setattr(Kubo, "sums", lambda *x: seen.append(sums(*x)) or seen[-1])
    run = xnrg.transport(*arguments, **options)
    return seen[0][0].reshape(len(seen[0][0]), *[round(seen[0].shape[2] ** 0.5)] * 2, -1), run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eps", "flux", "between", "options"),
    [
        (-0.2, 0.0, ("L", "R"), {"interleave": False}),  # isospin, and L and R in a frame
        (-0.1, 0.7, ("L", "R"), {"interleave": True}),
        (-0.1, 0.0, ("L:up", "R:down"), {"interleave": False}),  # a part of rank one in spin
    ],
)
def test_the_charges_of_whole_chains(eps, flux, between, options, monkeypatch):
    """Without truncation. The bins leave an error of 1e-4 of a charge's own admittance."""

    def terms(d, L, R, hop, spins):
        return {
            "eps": (eps, d.n),
            "U": (0.4, d.n_up * d.n_down),
            "V": (0.2, hop(d, L) + hop(d, R)),
            "J": (0.15, spins(d, L) + spins(d, R)),
        } | ({"W": (0.1, hop(L, R, flux))} if flux else {})

    chain, T = xnrg.Chain([0.4]), 0.2
    sites = xnrg.Orbital("d"), xnrg.Channel("L", chain), xnrg.Channel("R", chain)
    model = xnrg.Model(terms(*sites, xnrg.hopping, xnrg.exchange))
    found, _ = on_matsubara(monkeypatch, model, T, between=between, keep=ALL, wrt="U", **options)
    s = exact.space(["d"], ["L", "R"], N=1)

    def hop(a, b, phase=0.0):
        return exact.hop(a, b, np.exp(1j * phase))

    own = terms(s["d"], s["L"], s["R"], hop, exact.dot)
    whole = exact.Exact(own | exact.chain_terms(s, ["L", "R"], [0.4], []))
    source, drain = s["L"].n + s["L@1"].n, s["d"].n
    if ":" in between[0]:
        source, drain = s["L"].n_up + s["L@1"].n_up, s["R"].n_down + s["R@1"].n_down
    nu = 2 * np.pi * T * np.arange(1, 3)

    def admittance(solved):
        return np.pi * nu * solved.chi(source, drain, T, 1j * nu).real

    close(found[0, 0, 1, :2], admittance(whole), 1e-4 * found[0, 0, 0, 0])
    if not flux and ":" not in between[0]:
        slope = (admittance(whole.moved("U", 1e-4)) - admittance(whole.moved("U", -1e-4))) / 2e-4
        np.testing.assert_allclose(found[1, 0, 1, :2], slope, rtol=0.02)


def test_unequal_leads_cost_one_channel():
    T, hoppings, bath = 0.01, {"L": [0.15], "R": [0.07]}, xnrg.Semicircle()
    run = xnrg.transport(dot(0.03, 0, 0.15, 0.07, bath), T, wrt="VR", keep=400, **LR)
    assert (run.formula, run.merged_leads) == ("Meir-Wingreen", "R")
    G, heat, spread = (2 * landauer([[0.03]], hoppings, T, k, bath)[0, 1] for k in range(3))
    covers(run, "conductance", G, 0.01 * G)
    covers(run, "thermopower", -heat / G, 0.02)
    covers(run, "thermal_conductance", T * (spread - heat**2 / G), 0.03 * T * spread)
    below, above = (
        2 * landauer([[0.03]], hoppings | {"R": [x]}, T, 0, bath)[0, 1] for x in (0.0699, 0.0701)
    )
    covers(run, "d_conductance", (above - below) / 2e-4, 0.02 * G / 0.07)


def test_a_kondo_spin_between_two_leads():
    """Its exchange is that of one combination. Far below T_K it passes 4 a² b²."""
    S, L, R = xnrg.Spin("S"), xnrg.Channel("L"), xnrg.Channel("R")
    up, down = 0.8 * L.up + 0.6 * R.up, 0.8 * L.down + 0.6 * R.down
    flip = S.Sm * up.dag * down
    exchange = (S.Sz * (up.dag * up - down.dag * down) + flip + flip.dag) / 2
    run = xnrg.transport(xnrg.Model(J=(0.8, exchange)), 1e-4, keep=300, **LR)
    assert run.merged_leads == "R"
    covers(run, "conductance", 4 * 0.48**2, 0.02)


def test_a_source_that_ends_the_proportion_takes_kubo():
    model = dot(0.03, 0.1, 0.15, 0.07, K=(0.0, lambda d, L, R: L.n))
    assert xnrg.transport(model, 0.1, **LR, **ROUGH).formula == "Meir-Wingreen"
    run = xnrg.transport(model, 0.1, wrt="K", **LR, **ROUGH)
    assert run.formula == "Kubo" and "thermopower: it needs leads in proportion" in run.omitted


@pytest.mark.slow
def test_a_ring_without_interactions():
    hoppings, T = {"L": [0.15, 0.15], "R": [0.15, 0.15 * np.exp(1.1j)]}, 0.003
    run = xnrg.transport(spinless(RING, hoppings), T, keep=300, z=[0.5, 1], **LR)
    assert run.formula == "Kubo"
    covers(run, "conductance", landauer(RING, hoppings, T)[0, 1], 0.005)


def three_leads(flux, U=0.0):
    hoppings = {"A": [0.25, 0.0], "B": [0.0, 0.25], "C": [0.2, 0.2 * np.exp(1j * flux)]}
    return spinless(RING, hoppings, U), hoppings


@pytest.mark.slow
def test_a_flux_sends_the_current_round():
    (model, hoppings), T = three_leads(1.2), 0.004
    run, true = xnrg.transport(model, T, keep=600, z=[0.5, 1]), landauer(RING, hoppings, T)
    apart = ~np.eye(3, dtype=bool)
    assert np.abs(true - true.T).max() > 0.2
    close(run.conductance.values[apart], true[apart], 0.01)
    close(run.conductance.sum("drain"), 0.0)


def test_onsager_with_interactions():
    """G_ab(φ) = G_ba(-φ). With two terminals that makes G even in the flux."""
    ahead, back = (xnrg.transport(three_leads(x, 0.2)[0], 0.03, **ROUGH) for x in (1.2, -1.2))
    assert abs(ahead.conductance - back.conductance).max() > 0.02
    close(ahead.conductance.values, back.conductance.values.T, 1e-7)


@pytest.mark.slow
def test_kubo_meets_meir_and_wingreen_with_interactions():
    """A potential on one lead that is zero, but in wrt, would end the proportion."""
    model = dot(-0.06, 0.2, 0.15, 0.1, K=(1e-9, lambda d, L, R: L.n))
    options = {"T": 0.004, "Omega": [0.03, 0.06], **LR}
    kubo = xnrg.transport(model, keep=2000, z=[0.25, 0.5, 0.75, 1], **options)
    one = xnrg.transport(model.replace(K=0), **options)
    assert (kubo.formula, one.formula) == ("Kubo", "Meir-Wingreen")
    covers(kubo, "conductance", one.conductance.item(), 0.02)
    close(kubo.ac_conductance, one.ac_conductance, 0.04)


def test_the_ac_conductance_of_a_level():
    """Büttiker's formula, in the scattering matrix at two energies. It needs a wide band."""
    T, Omega, v = 2e-4, np.array([0.0, 0.002, 0.005, 0.01]), np.array([0.04, 0.025])
    run = xnrg.transport(dot(0.002, 0, *v), T, Omega=Omega, keep=300, z=np.arange(1, 9) / 8, **LR)
    x, band = np.linspace(-0.03, 0.03, 6001)[:, None], xnrg.FlatBand()

    def t(omega):
        return np.pi * v.prod() / (omega - 0.002 - v @ v * band.green(omega))

    window = np.tanh((x + Omega + 1e-8) / (2 * T)) - np.tanh(x / (2 * T))
    true = np.trapezoid(window / 2 / (Omega + 1e-8) * (t(x).conj() * t(x + Omega)).real, x, axis=0)
    close(run.ac_conductance, true, 0.03)
    assert (abs(run.ac_conductance - true) < 2 * run.ac_conductance_error + 0.005).all()


@pytest.mark.parametrize("K", [0.0, 0.05])
@pytest.mark.slow
def test_derivatives_forward_and_backward(K):
    """Of the truncated run, whose cuts are held fixed for the differences."""
    model = dot(-0.05, 0.2, 0.2, 0.1, K=(K, lambda d, L, R: L.n))
    options = {"T": [0.05, 0.1], "Omega": [0.1, 0.3], "observe": "eps", **ROUGH, "z": 1.0}
    wrt, random = ["eps", "VR"], np.random.default_rng(0)
    run = xnrg.transport(model, wrt=wrt, **options)
    plain, back = xnrg.pullback(xnrg.transport, model, wrt=wrt, **options)
    grid = xnrg.transport(model.replace(VR=0.1 + np.array([-1e-7, 1e-7])), **options)
    for name in {"conductance", "ac_conductance", "thermopower", "expectation"} & set(run):
        close(plain[name], run[name], 1e-8)
        close(grid[name].diff("VR")[0] / 2e-7, run[f"d_{name}"].sel(wrt="VR"), 1e-4)
        weights = run[name].copy(data=random.normal(size=run[name].shape))
        close(back({name: weights}), (weights * run[f"d_{name}"]).sum(weights.dims), 1e-6)


def test_the_charges_on_every_backend(backend):
    """By the ac conductance, which is linear in the poles. The fit would magnify their rounding."""
    model = dot(-0.05, 0.2, 0.2, 0.1, K=(0.05, lambda d, L, R: L.n))
    options = {"T": 0.3, "Omega": 0.5, "N": 3, "z": 1.0, "keep": 30, "wrt": "VR", **LR}
    plain, run = (xnrg.transport(model, **options, **x) for x in ({}, backend))
    close(run.d_ac_conductance, plain.d_ac_conductance)
    back = xnrg.pullback(xnrg.transport, model, **options, **backend)[1]
    close(back({"ac_conductance": 1}), plain.d_ac_conductance[0])
    assert abs(plain.d_ac_conductance) > 0.01


def test_a_superconducting_drain_takes_what_the_source_gives():
    d, L, R = xnrg.Orbital("d"), xnrg.Channel("L"), xnrg.Channel("R", xnrg.Superconductor(0.2))
    model = xnrg.Model(V=(0.2, xnrg.hopping(d, L) + xnrg.hopping(d, R)))
    run = xnrg.transport(model, 0.005, Omega=0.1, keep=200, z=1.0)
    close(run.conductance.sum("drain"), 0.0)
    assert run.conductance.sel(source="L", drain="R") > 1.5  # Andreev reflection doubles it
    assert run.ac_conductance.sel(drain="R").isnull().all() and "steady state" in run.omitted


def test_the_fit_is_exact_for_a_ratio_and_calm_in_noise():
    k, noise = np.arange(1.0, 7.0), np.random.default_rng(0).normal(size=(500, 1, 6))
    close(Pade(2, 2, 6).at_zero(((1 + 0.3 * k) / (2 + 0.2 * k))[None, None]), 0.5, 1e-3)
    close(Pade(2, 2, 6).at_zero(1 + 1e-6 * noise), 1.0, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": ("L", "Q")}, "unknown lead in between 'Q'"),
        ({"between": "L"}, "must name two leads"),
        ({"between": ("L", "L:up")}, "do not overlap"),
        ({"Omega": [np.nan]}, "Omega must be finite"),
        ({"N": 2}, "below what this chain reaches"),
    ],
)
def test_bad_input(options, message, monkeypatch):
    monkeypatch.delattr("xnrg._calls.readout_run.sweep")
    with pytest.raises(ValueError, match=message):
        xnrg.transport(dot(0, 0.1, 0.1, 0.1), 1e-3, **options)


def test_leads_that_have_no_conductance():
    with pytest.raises(ValueError, match="has one lead"):
        xnrg.transport(xnrg.kondo(0.3), 0.1)
    with pytest.raises(ValueError, match="supercurrent"):
        xnrg.transport(dot(0, 0.1, 0.1, 0.1, xnrg.Superconductor(0.1)), 0.01)


@pytest.mark.slow
def test_a_derivative_in_the_leads_table():
    """Of two dots in series."""

    def table(middle):
        return xnrg.Hybridization([-1, -0.1, 0.1, 1], [0.02, 0.02, middle, 0.02])

    def true(middle):
        V, h = table(middle).fixed_V, [[0.02, 0.01], [0.01, 0.0]]
        return landauer(h, {"L": [V, 0], "R": [0, V]}, 0.002, bath=table(middle))[0, 1]

    a, b = (xnrg.Orbital(x, spinful=False) for x in "ab")
    L, R = (xnrg.Channel(x, table(0.02), spinful=False) for x in "LR")
    hops = table(0.02).fixed_V, xnrg.hopping(a, L) + xnrg.hopping(b, R)
    model = xnrg.Model(eps=(0.02, a.n), t=(0.01, xnrg.hopping(a, b)), V=hops)
    run = xnrg.transport(model, 0.002, wrt="table_2", keep=200, **LR).isel(wrt=0)
    slope = (true(0.0201) - true(0.0199)) / 2e-4
    covers(run, "d_conductance", slope, 0.1 * abs(slope))
