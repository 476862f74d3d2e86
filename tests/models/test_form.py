"""A result depends on H, and not on how its terms were written. Runs are truncated unless `ALL`."""

import numpy as np
import pytest
from helpers import ALL, close, same

import xnrg

d, e, f, g = xnrg.Orbital("d"), xnrg.Orbital("e"), xnrg.Channel("f"), xnrg.Channel("g")
SMALL = {"T": 0.02, "N": 8, "keep": 80, "omega": [-0.1, 0.0, 0.2], "matsubara": 2}
LEVEL = {"eps": (-0.05, d.n), "V": (0.2, xnrg.hopping(d, f))}


def pieces(d, f, S, random):
    """Hermitian operators, with couplings. The first four are in every model."""
    up, down = d.up.dag * f.up, d.down.dag * f.down
    always = [d.n, d.n_up * d.n_down, up + up.dag, down + down.dag]
    optional = [f.n, d.Sz, f.Sz, xnrg.exchange(S, f), d.n * f.n, f.Sx, xnrg.pairing(d)]
    values = [*random.uniform(0.1, 0.3, 4) * [-1, 1, 1, 1]]
    values += [*random.uniform(0.02, 0.1, len(optional)) * (random.random(len(optional)) < 0.2)]
    return [(0.03, S.Sz), *zip(values, always + optional, strict=True)]


def model(terms):
    return xnrg.Model({f"c{i}": term for i, term in enumerate(terms)})


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 8))]
)
@pytest.mark.slow
def test_zero_split_reordered_and_renamed_terms(seed):
    def written(names):
        sites = xnrg.Orbital(names[0]), xnrg.Channel(names[1]), xnrg.Spin(names[2])
        return pieces(*sites, np.random.default_rng(seed))

    terms, random = written("dfS"), np.random.default_rng(seed)
    plain = [(x, op) for x, op in terms if x]
    shifts = random.uniform(-1, 1, len(terms))
    forms = {
        "with zeros, renamed and reversed": written("zaB")[::-1],
        "split": [(y, op) for (x, op), s in zip(terms, shifts, strict=True) for y in (x - s, s)],
        "as one term": [(1.0, sum(x * op for x, op in plain))],
    }
    options = SMALL | {"N": 4, "T": 0.1, "correlators": ["t_matrix", "chi_spin"]}
    want = xnrg.green(model(plain), **options)
    for name, form in forms.items():
        got = xnrg.green(model(form), **options)
        assert set(got.data_vars) == set(want.data_vars), name
        same(got, want, 1e-8)
        same(*(xnrg.solve(model(x), N=3, keep=80, levels=4) for x in (form, plain)), 1e-8)


def test_the_default_mesh_ignores_terms_that_cancel():
    cancelling = xnrg.Model(LEVEL, a=(3.0, f.Sz), b=(1.5, -2 * f.Sz))
    one, other = (xnrg.green(x, T=0.5, N=2) for x in (xnrg.Model(LEVEL), cancelling))
    close(one.omega, other.omega)


def test_a_potential_on_the_lead():
    """At U = 0, G = 1/(ω - eps - V²/(1/g - K))."""
    K, omega = 0.4, np.array([-0.1, 0.0, 0.2])

    def exact(K):
        band = np.log((1 + omega) / (1 - omega)) / 2 - 0.5j * np.pi
        delta = 0.04 / (1 / band - K)
        return 1 / (omega + 0.05 - delta), delta

    options = {"T": 1e-4, "T_min": 1e-5, "z": [0.5, 1], "omega": omega, "keep": 300}
    run = xnrg.green(xnrg.Model(LEVEL, K=(K, f.n)), wrt="K", **options)
    passing = [(x[1].imag * x[0].imag)[1] for x in map(exact, (K - 1e-5, K, K + 1e-5))]
    close(run.G[0], exact(K)[0])
    close(run.d_G[0, :, 0], (exact(K + 1e-6)[0] - exact(K - 1e-6)[0]) / 2e-6, 1e-6)
    close(run.Z, 1.0)
    close(run.conductance, passing[1], 0.005)
    close(run.d_conductance, (passing[2] - passing[0]) / 2e-5, 0.01)


def test_leads_that_touch_each_other():
    terms = {**LEVEL, "W": (0.1, xnrg.hopping(d, g)), "t": (0.3, xnrg.hopping(f, g, 0.7))}
    run = xnrg.green(xnrg.Model(terms), T=1.0, N=1, omega=0.2)
    band, t = np.log(1.2 / 0.8) / 2 - 0.5j * np.pi, 0.3 * np.exp(0.7j)
    inverse = [[0.25, -0.2, -0.1], [-0.2, 1 / band, -t], [-0.1, -t.conjugate(), 1 / band]]
    close(run.G, np.linalg.inv(inverse)[0, 0])
    assert "conductance" not in run and "leads touch each other" in run.omitted


def test_a_shared_lead_has_no_conductance_and_says_why():
    terms = {**LEVEL, "U": (0.2, d.n_up * d.n_down), "level": (0.1, e.n)}
    shared = xnrg.Model(terms, W=([0.0, 0.1], xnrg.hopping(e, f)))
    grid = xnrg.green(shared, wrt="eps", **SMALL)
    lone = [xnrg.green(shared.replace(W=W), wrt="eps", **SMALL) for W in (0.0, 0.1)]
    for i, run in enumerate(lone):
        same(grid.isel(W=i), run, 1e-8)
    assert np.isnan(grid.conductance[1]) and np.isnan(grid.Z[1]).all()
    assert not {"conductance", "Z", "d_Z"} & set(lone[1].data_vars)
    assert "omitted" not in lone[0].attrs and lone[1].Sigma.imag.max() < 0
    with pytest.raises(ValueError, match=r"no conductance: .* something else"):
        xnrg.plot.grid_map(lone[1], "conductance")


def test_a_source_that_would_share_the_lead():
    model = xnrg.Model(LEVEL, U=(0.2, d.n_up * d.n_down), W=(0.0, d.n * f.n))
    run, plain = xnrg.green(model, wrt=["W", "t_1"], **SMALL), xnrg.green(model, **SMALL)
    same(run, plain)
    close(run.d_G, xnrg.green(model, wrt=["W", "t_1"], self_energy=False, **SMALL).d_G)
    assert run.d_Sigma.sel(wrt="W").isnull().all() and run.d_Sigma.sel(wrt="t_1").notnull().all()
    assert run.d_conductance.isnull().all() and "d_Sigma: " in run.omitted


@pytest.mark.slow
def test_z_has_no_meaning_where_sigma_is_hopping():
    run = xnrg.green(xnrg.double_dot(0, 0, 0.2, t=0.05), T=1e-4, T_min=1e-4, keep=200, omega=[])
    assert "Z" not in run and "Z: Σ is mostly hopping" in run.omitted


def test_along_with_a_hopping_for_each_spin_and_a_potential():
    """δΓ is a multiple of Γ↑, so it moves V↑ and V↓ by known amounts."""
    up, down = d.up.dag * f.up, 1j * d.down.dag * f.down
    model = xnrg.Model(
        rest=(1.0, -0.1 * d.n + 0.3 * d.n_up * d.n_down + 0.2 * f.n),
        Vu=(0.2, up + up.dag),
        Vd=(0.1, down + down.dag),
    )
    run = xnrg.green(model, along=lambda w: np.pi * 0.2**2 / 2, wrt=["Vu", "Vd"], **SMALL)
    for name in ("d_G", "d_Sigma", "d_G_matsubara", "d_conductance"):
        slopes = run[name].transpose("wrt", ...).values
        close(slopes[2], 0.1 * slopes[0] + 0.2 * slopes[1], 1e-8)


@pytest.mark.parametrize("discretization", ["zitko", "wilson"])
def test_the_t_matrix_of_each_spin_is_that_of_its_own_bath(discretization):
    tables = [xnrg.Hybridization([-1, 1], [x, x]) for x in (0.045, 0.015)]
    options = {"T": 0.3, "N": 2, "keep": ALL, "omega": 0.1, "correlators": "t_matrix"}
    options |= {"matsubara": 2, "discretization": discretization}
    run = xnrg.green(xnrg.anderson(-0.1, 0.0, bath=xnrg.SpinDependent(*tables)), **options)
    for spin, table in zip(("up", "down"), tables, strict=True):
        close(
            run.t_matrix_matsubara.sel(spin=spin), table.fixed_V**2 * run.G_matsubara.sel(spin=spin)
        )


@pytest.mark.parametrize("options", [{}, {"wrt": "J", "method": "finite_difference", "step": 1e-4}])
def test_chi_of_a_spin_in_a_transverse_field(options):
    S, B = xnrg.Spin("S"), 1e-2
    model = xnrg.Model(J=(0.0, xnrg.exchange(S, f)), Bx=(B, S.Sx))
    run = xnrg.solve(model, N=14, keep=300, beta_bar=1.2, **options).isel(N=slice(8, None))
    close(run.chi_imp / np.tanh(B / (2 * run.temperature)) * 2 * B, 1.0, 0.01)
    close(xnrg.thermal(model, T=2e-3, N=14, keep=300).chi_imp * 2 * B / np.tanh(2.5), 1.0, 0.03)


def test_z_has_no_error_linear_in_t():
    """The Bethe ansatz gives 0.02599 at U = 4πΓ, where T_K is 2e-5."""
    U = 4e-3 * np.pi
    model = xnrg.anderson(-U / 2, U, Gamma=1e-3)
    close(xnrg.green(model, T=[1e-7, 3e-7, 1e-6], T_min=1e-8, omega=[]).Z / 0.02599, 1.0, 0.01)


@pytest.mark.filterwarnings("ignore::xnrg.NumericalWarning")
@pytest.mark.parametrize("V", [0.0, 1e-4, 0.1])
@pytest.mark.parametrize("self_energy", [True, False])
def test_spectra_are_causal(V, self_energy):
    options = {"T": 1e-3, "N": 14, "keep": 100, "matsubara": 3, "correlators": "t_matrix"}
    run = xnrg.green(xnrg.anderson(-0.1, 0.2, V=V), self_energy=self_energy, **options)
    assert run.A.min() >= 0 and run.t_matrix.imag.max() <= 0
    if self_energy:
        assert max(run.Sigma.imag.max(), run.Sigma_matsubara.imag.max()) <= 0
        assert V or run.A.sel(omega=0).max() < 1e-6
