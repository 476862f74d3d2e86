"""Reverse mode against forward AD, of which it is the transpose. Runs are truncated."""

import numpy as np
import pytest
import xarray as xr

import xnrg

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

SHORT = {"N": 4, "keep": 30, "T": 0.1}
OMEGA = np.linspace(-1, 1, 9)
TABLE = xnrg.Hybridization(OMEGA, 0.05 + 0.02 * np.sin(3 * OMEGA + 1))


def compare(call, model, names=None, tolerance=1e-7, **options):
    """For random weights on all variables that have a derivative, or on some."""
    random, options = np.random.default_rng(1), SHORT | options
    if call is xnrg.solve:
        del options["T"]
    run, back = xnrg.pullback(call, model, **options)
    more = {} if call is xnrg.green else {"all_derivatives": True}
    forward = call(model, method="forward_ad", **options | more | {"precision": "double"})
    names = names or [x for x in run.data_vars if f"d_{x}" in forward and not x.endswith("_error")]
    weights, want = {}, 0
    for name in names:
        np.testing.assert_allclose(run[name], forward[name], rtol=tolerance, atol=tolerance)
        weight = run[name].copy(data=random.normal(size=(*run[name].shape, 2)) @ [1, 1j])
        weights[name] = weight / (abs(forward[f"d_{name}"]).max() + 1e-3)
        terms = (weights[name].conj() * forward[f"d_{name}"]).real
        terms = terms.where(run[name].notnull(), 0.0) if "level" in terms.dims else terms
        inner = [
            x for x in run[name].dims if x == "z" or "failed" not in run or x not in run.failed.dims
        ]
        want = want + terms.sum(inner, skipna=False)
    np.testing.assert_allclose(back(weights), want, rtol=0, atol=tolerance * len(names))
    return run, back


def test_every_variable_of_green(backend):
    model = xnrg.anderson(-0.1, 0.3, Gamma=0.05)
    asked = {"omega": [0.3, -0.05], "matsubara": 3, "observe": "n", "correlators": "chi_charge"}
    run, _ = compare(xnrg.green, model, wrt=["eps", "U", "Gamma"], **asked, **backend)
    assert {"A", "Z", "Sigma_matsubara", "thermopower", "chi_charge"} <= set(run)


DOT, S, F = xnrg.Orbital("d"), xnrg.Spin("S"), xnrg.Channel("f")
RING = xnrg.Model(
    eps=(-0.1, DOT.n),
    U=(0.3, DOT.n_up * DOT.n_down),
    V=(0.15, xnrg.hopping(DOT, F, 0.3)),
    By=(0.02, DOT.Sy),
    pair=(0.0, xnrg.pairing(DOT)),
)
HALF = xnrg.anderson(-0.15, 0.3, 0.15)
GAPPED = xnrg.anderson(-0.1, 0.3, 0.15, bath=xnrg.Superconductor(0.2, 0.4))
ASIDE = ["G_matsubara", "anomalous_matsubara", "G_matrix_matsubara", "Sigma_matrix_matsubara"]
FINITE = ["G_matsubara", "Sigma_matsubara", "A", "conductance", "chi_spin_matsubara"]
QUICK = ("degenerate", "complex", "table")
CASES = {
    "isospin": (HALF, {"wrt": "V", "correlators": ["chi_spin", "t_matrix"]}),
    "degenerate": (HALF, {"wrt": ["B", "eps"], "correlators": ["chi_spin"], "symmetry": "charge"}),
    "free": (
        HALF.replace(U=0, eps=0),
        {"wrt": ["U", "eps"], "names": ["G_matsubara", "Sigma", "A"]},
    ),
    "complex": (RING, {"wrt": ["eps", "V", "By", "pair"], "matrix": True}),
    "grid": (
        HALF.replace(U=[0.1, 0.5], B=[0, 0.1]),
        {"wrt": ["U", "B"], "z": [0.4, 1], "T": [0.2, 0.3]},
    ),
    "chain": (HALF, {"wrt": ["hoppings", "e_2:up", "U"], "names": ["A", "G_matsubara", "Z"]}),
    "table": (
        xnrg.anderson(-0.1, 0.3, bath=TABLE),
        {"wrt": ["U", "table"], "self_energy": "anchored"},
    ),
    "along": (HALF, {"wrt": (), "along": np.cos, "raw": True, "broadening_order": 2}),
    "cold": (
        HALF.replace(V=0.1),
        {"wrt": ["U", "B"], "N": 40, "T": 1e-9, "correlators": "chi_spin", "names": FINITE},
    ),
    "kondo": (
        xnrg.kondo(0.4, channels=2),
        {"wrt": ["J", "t_1:f2"], "interleave": True, "N": 3, "T": 0.2},
    ),
    "orbitals": (
        xnrg.hund(-0.3, 0.5, 0.1, 0.2),
        {
            "wrt": ["J", "e_1"],
            "orbital": ["d1", "d2"],
            "N": 1,
            "T": 0.5,
            "names": ["G_matsubara", "Sigma"],
        },
    ),
    "gap": (GAPPED, {"wrt": ["gap", "phase", "U"], "matrix": True, "names": ASIDE}),
    "on disk": (HALF, {"wrt": ["U"], "memory": 1}),
    "single": (
        HALF,
        {"wrt": ["U", "eps"], "precision": "single", "tolerance": 2e-4, "N": 10, "T": 0.005},
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in CASES]
)
def test_green(name):
    model, options = CASES[name]
    compare(xnrg.green, model, **{"omega": [0.3, -0.05], "matsubara": 2} | options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_matrix_chains(seed):
    random = np.random.default_rng(seed)
    links, sites = random.normal(size=(2, 3, 2, 2, 2)) @ [0.1, 0.1j]
    chain = xnrg.MatrixChain(links[:2], sites + sites.conj().mT, indices="spin")
    model = xnrg.anderson(*random.uniform(0, 0.3, 3), bath=chain)
    asked = {"wrt": ["eps", "V", "t_1", "e_2"], "N": 2, "keep": 20}
    compare(xnrg.green, model, omega=[], matsubara=2, matrix=True, **asked)
    compare(xnrg.thermal, model, observe="n", **asked)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["degenerate", "grid", "chain", "table", "cold", "gap"])
def test_thermal(name):
    model, options = CASES[name]
    options = {k: x for k, x in options.items() if k in ("wrt", "N", "T", "z", "symmetry")}
    compare(xnrg.thermal, model, observe=["n", "Sz"], **options)


@pytest.mark.slow
def test_beside_a_gap_against_differences():
    """Forward AD serves these weights, so a comparison with it would prove nothing."""
    options = SHORT | {"omega": [0.3, -0.25]}
    back = xnrg.pullback(xnrg.green, GAPPED, wrt="U", **options)[1]
    below, above = (xnrg.green(GAPPED.replace(U=0.3 + h), **options) for h in (-1e-6, 1e-6))
    for name in ("A", "subgap_total"):
        slope = (above[name] - below[name]).sum().item() / 2e-6
        assert back({name: 1}).item() == pytest.approx(slope, rel=1e-4)


THERMODYNAMICS = ["free_energy", "entropy", "entropy_imp", "heat_capacity_imp", "chi_imp"]


@pytest.mark.parametrize(
    "name",
    ["chain", *(pytest.param(x, marks=pytest.mark.slow) for x in ("grid", "gap", "kondo"))],
)
def test_solve(name):
    model, options = CASES[name]
    options = {k: x for k, x in options.items() if k in ("wrt", "N", "z", "interleave")}
    # The sources of the other cases split a level, which then has no gradient.
    levels = ["ground_energy", "levels", "subgap_levels"] if name == "gap" else []
    compare(xnrg.solve, model, THERMODYNAMICS + levels, **options)


def test_the_levels_of_solve_against_differences():
    """Of a degenerate level the mean counts, which the field does not move."""
    model, options = xnrg.anderson(-0.1, 0.3, 0.15), {"N": 4, "keep": 30, "levels": 6}
    run, back = xnrg.pullback(xnrg.solve, model, wrt=["U", "B"], **options)
    weights = {"levels": np.random.default_rng(0).normal(size=run.levels.shape), "ground_energy": 1}
    below, above = (xnrg.solve(model.replace(U=0.3 + h), **options) for h in (-1e-6, 1e-6))
    slope = sum((x * (above[k] - below[k])).sum().item() for k, x in weights.items()) / 2e-6
    np.testing.assert_allclose(back(weights), [slope, 0], rtol=1e-6, atol=1e-8)


def test_the_values_of_a_table_against_differences():
    def G(Gamma, **more):
        model = xnrg.anderson(-0.1, 0.3, bath=xnrg.Hybridization(OMEGA, Gamma))
        return xnrg.green(model, omega=[], matsubara=1, **SHORT, **more).sel(spin="up", n=0)

    slopes = G(TABLE.Gamma, wrt="table").d_G_matsubara
    for j in (0, 4, 5):
        above, below = (G(TABLE.Gamma + h * np.eye(9)[j]).G_matsubara for h in (1e-6, -1e-6))
        assert slopes.sel(wrt=f"table_{j}").item() == pytest.approx(
            (above - below).item() / 2e-6, rel=1e-6
        )


def test_weights_and_their_errors():
    run, back = xnrg.pullback(xnrg.green, HALF, wrt="U", omega=[], matsubara=2, **SHORT)
    assert not any(name.startswith("d_") for name in run.data_vars)
    labelled = back({"G_matsubara": xr.DataArray([1j, 2j], dims="n")})
    assert labelled.identical(back({"G_matsubara": [[1j, 2j], [1j, 2j]]}))
    for weights, message in [
        ({"G_matsubra": 1}, "did you mean 'G_matsubara'"),
        ({"Z_error": 1}, "variable in the weights"),
        ({"G_matsubara": [1, 2]}, "must have its shape"),
        ({"Z": np.nan}, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            back(weights)
    for options, message in [
        ({"accuracy": 0.1}, "accuracy=None"),
        ({"wrt": "table"}, "Hybridization"),
        ({}, "wrt must"),
    ]:
        with pytest.raises(ValueError, match=message):
            xnrg.pullback(xnrg.green, HALF, **SHORT, **options)


@pytest.mark.slow
def test_the_kernel_against_second_order_perturbation_theory():
    """At half filling, and for an even δΓ, Σ(τ) = U² G_0(τ)³."""
    T, U, mesh = 0.05, 0.004, np.linspace(-1, 1, 11)
    nu, tau = (2 * np.arange(4000) + 1) * np.pi * T, (np.arange(400) + 0.5) / 400 / T

    def second_order(Gamma):
        table = xnrg.Hybridization(mesh, Gamma)
        rest = (1 / (1j * nu - table.fixed_V**2 * table.green(1j * nu)) - 1 / (1j * nu)).imag
        G = -0.5 + 2 * T * np.sin(np.outer(tau, nu)) @ rest
        return U**2 * np.sin(np.outer(nu[:2], tau)) @ G**3 / 400 / T

    options = {"T": T, "T_min": T / 10, "Lambda": 2.5, "z": [0.5, 1], "keep": 400, "matsubara": 2}
    kernel = xnrg.self_energy_kernel(xnrg.anderson(-U / 2, U, Gamma=0.2), mesh, **options)
    for j in (3, 4, 5):
        change = np.eye(11)[j] + np.eye(11)[10 - j]
        want = (second_order(0.2 + 1e-4 * change) - second_order(0.2 - 1e-4 * change)) / 2e-4
        np.testing.assert_allclose(0.2 * kernel[0].imag.values @ change, want, rtol=0.03)


@pytest.mark.slow
def test_the_kernel_by_either_way():
    options = {"mesh": np.linspace(-1, 1, 17), "bath": "up", **SHORT}
    few, many = (xnrg.self_energy_kernel(HALF, matsubara=n, **options) for n in (1, 2))
    np.testing.assert_allclose(few, many[:, :1], atol=1e-9)
