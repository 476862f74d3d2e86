"""Symmetries between channels, and the models that have them."""

import json
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from exact import Exact, chain_terms, dot, hop, space
from helpers import ALL, ROOT, close, numbers, same

import xnrg
from xnrg._engine import step

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

PEER = ROOT.parent / "shared" / "peer" / "three_orbitals.json"
UNEVEN, EVEN, T = xnrg.Chain([0.4], [0.05, -0.03]), xnrg.Chain([0.4], [0.0, 0.0]), 0.15


def moves(a, b):
    """Σ_σ a†_σ b_σ."""
    spinful = getattr(a, "spinful", "up" in vars(a))
    return sum(getattr(a, m).dag * getattr(b, m) for m in (["up", "down"] if spinful else ["c"]))


def turns(fs):
    """l+ and l_z of real orbitals x, y, z."""
    lx, ly, lz = (
        -1j * (moves(fs[b], fs[c]) - moves(fs[c], fs[b])) for b, c in [(1, 2), (2, 0), (0, 1)]
    )
    return SimpleNamespace(Sp=lx + 1j * ly, Sz=lz)


def real_triplet(s):
    fs, ds = [s[f"f{a}"] for a in "123"], [s[f"d{a}"] for a in "123"]
    return {
        "eps": (-0.1, sum(d.n for d in ds)),
        "V": (0.25, sum(map(hop, ds, fs))),
        "K": (0.3, dot(turns(ds), turns(fs))),
        "field": (0.0, ds[0].n - ds[1].n),
    }


def spherical_triplet(s):
    a, b, c = (s[f"f{a}"] for a in "123")
    own = SimpleNamespace(Sp=2**0.5 * (moves(a, b) + moves(b, c)), Sz=a.n - c.n)
    return {"K": (0.3, dot(s["L"], own)), "field": (0.0, s["L"].Sz * s["L"].Sz)}


def doublet(s):
    own = SimpleNamespace(Sp=moves(s["f1"], s["f2"]), Sz=0.5 * (s["f1"].n - s["f2"].n))
    J = dot(s["S"], s["f1"]) + dot(s["S"], s["f2"])
    return {"J": (0.2, J), "K": (0.3, dot(s["L"], own)), "field": (0.0, s["L"].Sz)}


def two_spins(s):
    return {
        "J": (0.3, dot(s["S1"], s["f1"]) + dot(s["S2"], s["f2"])),
        "K": (0.1, dot(s["S1"], s["S2"])),
        "t": (0.05, hop(s["f1"], s["f2"])),
        "field": (0.0, s["S1"].Sz),
    }


def two_leads(s):
    d = s["d1"]
    return {
        "K": (0.4, d.n_up * d.n_down),
        "V": (0.2, hop(d, s["f1"]) + hop(d, s["f2"])),
        "field": (0.0, hop(d, s["f1"])),
    }


CASES = {  # the terms, the sites, and the symmetry
    "real": (real_triplet, {"orbitals": 3, "channels": 3, "spinful": False}, "charge+orbital"),
    "spherical": (spherical_triplet, {"channels": 3, "spinful": False, "L": 1}, "charge+orbital"),
    "doublet": (doublet, {"spins": {"S": 0.5}, "L": 0.5}, "charge+spin+orbital"),
    "spins": (two_spins, {"spins": {"S1": 0.5, "S2": 0.5}}, "charge+spin+orbital_mirror"),
    "leads": (two_leads, {"orbitals": 1}, "charge+spin+orbital_mirror"),
}


def both_ways(terms, orbitals=0, channels=2, spinful=True, spins=None, L=None):
    """The model and its exact diagonalization, from one formula."""
    ds, fs = [f"d{a + 1}" for a in range(orbitals)], [f"f{a + 1}" for a in range(channels)]
    own = {x: xnrg.Orbital(x, spinful=spinful) for x in ds}
    own |= {x: xnrg.Channel(x, UNEVEN, spinful=spinful) for x in fs}
    own |= {x: xnrg.Spin(x, size) for x, size in (spins or {}).items()}
    if L:
        moment = xnrg.OrbitalMoment("L", L)
        own["L"] = SimpleNamespace(Sz=moment.Lz, Sp=moment.Lp)
    moments = (spins or {}) | ({"L": L} if L else {})
    sites = space(ds, fs, 1, moments, spinless=() if spinful else ds + fs)
    exact = Exact(terms(sites) | chain_terms(sites, fs, UNEVEN.hoppings, UNEVEN.energies))
    return xnrg.Model(terms(own)), exact, own, sites


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "real" else pytest.mark.slow) for x in CASES]
)
def test_against_exact_diagonalization(name, backend):
    terms, shape, symmetry = CASES[name]
    model, exact, own, sites = both_ways(terms, **shape)
    run = xnrg.thermal(model, T=T, keep=ALL, wrt=["K", "field"], order=2, **backend)
    assert run.symmetry == symmetry
    close(run.free_energy, exact.free_energy(T))
    close(run.entropy, exact.entropy(T))
    close(run.d_free_energy, [exact.mean(a, T) for a in ("K", "field")])
    close(
        run.d2_free_energy,
        [[exact.second(a, b, T) for b in run.wrt.values] for a in run.wrt.values],
    )

    ours, theirs = (
        getattr(s["f2"], "up" if shape.get("spinful", True) else "c") for s in (own, sites)
    )
    pairs = {"g": (ours, ours.dag), "x": ("field", "field")}
    run = xnrg.green(model, T=T, keep=ALL, omega=[], matsubara=2, correlators=pairs, **backend)
    assert run.symmetry == symmetry
    close(run.g_matsubara, exact.green(theirs, theirs.dag, T, 1j * np.pi * T * np.array([1, 3])))
    close(run.x_matsubara, exact.chi("field", "field", T, [0, 2j * np.pi * T]))


def test_the_built_in_interactions():
    """Their atomic levels, which are known in closed form."""

    def atom(model, count):
        fs = [model.sites[f"f{a + 1}"] for a in range(count)]
        lifted = xnrg.Model(
            {k: (model.couplings[k], model.operators[k]) for k in ("eps", "U", "J")},
            out=(0.0, fs[0].n),
        )
        run = xnrg.solve(lifted, N=0, levels=10_000, keep=ALL)
        return np.unique((run.levels * run.scale + run.ground_energy).dropna("level").round(9))

    U, J = 1.0, 0.13
    shells = [
        (0, 0, 0),
        (1, 0.5, 1),
        (2, 1, 1),
        (2, 0, 2),
        (2, 0, 0),
        (3, 1.5, 0),
        (3, 0.5, 2),
        (3, 0.5, 1),
    ]
    shells += [(6 - n, S, L) for n, S, L in shells]
    want = [
        (U - 3 * J) * n * (n - 1) / 2 - 2 * J * S * (S + 1) - J * L * (L + 1) / 2 + 2.5 * J * n
        for n, S, L in shells
    ]
    close(atom(xnrg.kanamori(0, U, J, 0, orbitals=3), 1), np.unique(np.round(want, 9)))
    want = [U * n * (n - 1) / 2 - J * (S * (S + 1) - 0.75 * n) for n, S, _ in shells]
    close(atom(xnrg.hund(0, U, J, 0, orbitals=3), 1), np.unique(np.round(want, 9)))


@pytest.mark.parametrize(
    ("build", "count", "eps"),
    [
        (xnrg.kanamori, 2, -1.25),
        (xnrg.hund, 2, -1.575),
        (xnrg.kanamori, 3, -2.0),
        (xnrg.hund, 3, -2.575),
    ],
)
@pytest.mark.slow
def test_half_filling_is_where_the_docstrings_say(build, count, eps):
    run = xnrg.solve(build(eps, 1.0, 0.1, 0.2, orbitals=count), N=0, keep=ALL, observe="n")
    close(run.expectation, count)


SUBGROUPS = {
    "kanamori": (xnrg.kanamori(-0.3, 0.5, 0.1, 0.2, bath=UNEVEN), "charge+spin+orbital_z"),
    "half filling": (xnrg.kanamori(-0.5, 0.5, 0.1, 0.2, bath=EVEN), None),
    "hund": (xnrg.hund(-0.3, 0.5, 0.1, 0.2, bath=UNEVEN), "charge+spin+orbital"),
    "hund, field": (xnrg.hund(-0.3, 0.5, 0.1, 0.2, B=0.1, bath=UNEVEN), "charge+sz+orbital"),
    "dots": (xnrg.double_dot(-0.3, 0.5, 0.2, t=0.1, bath=UNEVEN), "charge+spin+orbital_mirror"),
    "even, odd": (
        xnrg.double_dot(-0.3, 0.5, 0.2, t=0.1, U12=0.5, bath=UNEVEN),
        "charge+spin+orbital_z",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SUBGROUPS)
def test_green_and_its_derivatives_are_those_of_a_subgroup(name):
    model, symmetry = SUBGROUPS[name]
    asked = {
        "T": T,
        "omega": [0.2],
        "matsubara": 2,
        "orbital": ["d1", "d2"],
        "wrt": "eps",
        "keep": 40,
    }
    run, plain = (xnrg.green(model, symmetry=x, **asked) for x in ("auto", "charge+sz"))
    assert run.symmetry == symmetry or symmetry is None
    same(numbers(run), numbers(plain))
    same(numbers(run.sel(orbital="d2")), numbers(xnrg.green(model, **asked | {"orbital": "d2"})))


@pytest.mark.parametrize(
    "symmetry",
    ["auto", "charge+spin+orbital", "isospin+sz+orbital_z", "parity+orbital_mirror+spin"],
)
@pytest.mark.slow
def test_levels_are_those_of_a_subgroup(symmetry):
    """Truncated, which a symmetry must not change."""
    model = xnrg.spin_orbital_kondo(0.3, 0.2, spin=0.5)
    if "mirror" in symmetry:  # the mirror would turn L too
        model = xnrg.kondo(0.3, channels=3)
    asked = {"N": 2, "keep": 40, "Lambda": 8, "wrt": ["J", "B"], "order": 2}
    run, plain = (xnrg.solve(model, symmetry=x, **asked) for x in (symmetry, "charge+spin"))
    assert "orbital" in run.symmetry
    same(numbers(run), numbers(plain))


@pytest.mark.slow
def test_three_orbitals_and_their_crystal_field():
    model = xnrg.kanamori(-0.5, 0.5, 0.1, 0.2, orbitals=3)
    asked = {"N": 1, "keep": 60, "wrt": ["crystal_field", "J"], "order": 2, "T": 0.5}
    run, plain = (xnrg.thermal(model, symmetry=x, **asked) for x in ("auto", "charge+spin"))
    assert run.symmetry == "charge+spin+orbital"
    same(numbers(run), numbers(plain))
    asked = {"N": 1, "keep": 60, "T": 0.5, "omega": [], "matsubara": 2, "orbital": ["d1", "d3"]}
    split = model.replace(crystal_field=0.1)
    run, plain = (xnrg.green(split, symmetry=x, **asked) for x in ("auto", "charge+spin"))
    assert run.symmetry == "charge+spin+orbital_z"
    same(numbers(run), numbers(plain))


def test_large_steps_drop_their_vectors_at_once(monkeypatch, backend):
    model, asked = xnrg.hund(-0.3, 0.5, 0.1, 0.2), {"N": 2, "keep": 60, "Lambda": 6}
    want = xnrg.solve(model, **asked)
    monkeypatch.setattr(step, "_HELD_AT_ONCE", 0)
    same(xnrg.solve(model, **asked, **backend), want)


@pytest.mark.parametrize(
    ("model", "symmetry"),
    [
        (xnrg.spin_orbital_kondo(0.3, 0.2, 0.5, 0.5, bath=UNEVEN), "charge+spin+orbital_z"),
        (xnrg.kanamori(-0.3, 0.5, 0.1, 0.2, crystal_field=0, bath=UNEVEN), "charge+spin+orbital_z"),
    ],
)
def test_interleaving_keeps_a_subgroup(model, symmetry):
    asked = {"T": T, "keep": ALL, "wrt": "J"}
    run = xnrg.thermal(model, interleave=True, **asked)
    assert run.symmetry == symmetry
    same(numbers(run), numbers(xnrg.thermal(model, **asked)))


def test_unequal_chains_and_directions_break_it():
    d, fs = xnrg.Orbital("d"), [xnrg.Channel("a", UNEVEN), xnrg.Channel("b", EVEN)]
    model = xnrg.Model(V=(0.1, sum(xnrg.hopping(d, f) for f in fs)))
    assert xnrg.solve(model).symmetry == "charge+spin"
    with pytest.raises(ValueError, match="no orbital symmetry, as its terms or its baths"):
        xnrg.solve(model, symmetry="charge+orbital")
    model = xnrg.hund(-0.3, 0.5, 0.1, 0.2, bath=UNEVEN)
    run, plain = (xnrg.solve(model, wrt="t_0:f1", symmetry=x, keep=40) for x in ("auto", "charge"))
    assert run.symmetry == "channel_charge+spin"
    same(numbers(run), numbers(plain))
    with pytest.raises(ValueError, match="orbital excludes channel_charge"):
        xnrg.solve(model, symmetry="channel_charge+orbital")


def test_released_calls_keep_their_quantum_numbers():
    assert "level_isospin_f3" in xnrg.solve(xnrg.kondo(0.3, channels=3), N=0)
    su4 = xnrg.double_dot(-0.1, 0.4, 0.1, U12=0.4)
    assert "level_charge_f2" in xnrg.solve(su4, N=0)
    assert xnrg.thermal(su4, N=0, T=1).symmetry == "charge+spin_orbital"
    dots = su4.replace(t=0.05, U12=0.1)
    run, plain = (xnrg.solve(dots, N=2, keep=50, symmetry=x) for x in ("auto", "charge+spin"))
    assert "level_orbital_mirror" in run
    for name in plain.data_vars:
        close(run[name], plain[name])
    assert len(next(iter(xnrg.shells(dots, N=0))).sectors[0]) == 2
    assert xnrg.solve(dots, N=1, keep=50, interleave=True).symmetry == "charge+spin"
    unequal = xnrg.kanamori(-0.3, 0.5, 0.1, 0.2, crystal_field=0.1)
    run, plain = (xnrg.solve(unequal, N=1, keep=50, symmetry=x) for x in ("auto", "charge+spin"))
    assert run.symmetry == "charge+spin+orbital_mirror"
    same(numbers(run), numbers(plain))


def test_new_models_are_saved_and_run_again(tmp_path):
    for model in (xnrg.spin_orbital_kondo(0.3, 0.2, 0.5, 0.5), xnrg.hund(-0.3, 0.5, 0.1, 0.2)):
        xnrg.save(run := xnrg.solve(model, N=1, keep=30), tmp_path / "run.nc")
        again = xnrg.rerun(xnrg.load(tmp_path / "run.nc"))
        assert again.symmetry == run.symmetry and "level_orbital" in again
        same(again, run)


def test_angular_momentum_obeys_its_algebra():
    for count in (2, 3):
        x, y, z = xnrg.angular_momentum([xnrg.Orbital(name) for name in "abc"[:count]])
        assert all(repr(a * b - b * a - 1j * c) == "0" for a, b, c in [(x, y, z), (y, z, x)])
    with pytest.raises(ValueError, match="two or three different sites"):
        xnrg.angular_momentum([xnrg.Orbital("a")] * 2)
    with pytest.raises(ValueError, match="orbitals must be 2 or 3"):
        xnrg.hund(0, 1, 0.1, 0.1, orbitals=4)


@pytest.mark.slow
def test_a_direction_for_each_channel_and_spin():
    """At U = 0 each orbital's G follows from its own Δ. Truncated."""
    omega = np.linspace(-1, 1, 5)
    up, down = (xnrg.Hybridization(omega, 0.1 + slope * omega) for slope in (0.02, -0.03))
    change = omega, np.array([0.0, 0.01, 0.05, -0.02, 0.0])

    def run(h, **more):
        moved = xnrg.Hybridization(omega, 0.1 - 0.03 * omega + h * change[1])
        ds = [xnrg.Orbital("a"), xnrg.Orbital("b")]
        model = xnrg.Model(
            U=(0.3, sum(a.n * b.n for a, b in combinations(ds, 2))),
            **xnrg.hybridize(ds[0], xnrg.Channel("f", down), suffix="1"),
            **xnrg.hybridize(ds[1], xnrg.Channel("g", xnrg.SpinDependent(up, moved)), suffix="2"),
        )
        return xnrg.green(model, T=0.5, N=1, keep=ALL, omega=[0.3], matsubara=1, orbital=ds, **more)

    exact, above, below = run(0, along={"x": {"g:down": change}}), run(1e-5), run(-1e-5)
    for name in ("G_matsubara", "Sigma_matsubara"):
        close(exact[f"d_{name}"].sel(wrt="x"), (above[name] - below[name]) / 2e-5, 1e-8)
    close(exact.d_G.sel(wrt="x"), (above.G - below.G) / 2e-5, 1e-3)
    with pytest.raises(ValueError, match="'h' is no channel or spin"):
        run(0, along={"x": {"h": change}})


def test_the_peers_first_iterations():
    """NRG Ljubljana, under QST."""
    keep = [576, 4262, 3682]
    model = xnrg.spin_orbital_kondo(J=0.2, K=0.1)
    run = xnrg.solve(model, Lambda=4, N=2, beta_bar=1.8483924814931874, cut_gap=1e-9, keep=keep)
    close(run.entropy, [6.333879599, 9.410171063, 10.18864373], 1e-8)
    close(run.ground_energy, [-0.6, -2.88971144880759, -3.430323292603662], 1e-12)


@pytest.mark.slow
@pytest.mark.skipif(not PEER.exists(), reason="the peer's results are not here")
def test_the_peers_whole_run():
    case = json.loads(PEER.read_text())
    run = xnrg.solve(xnrg.spin_orbital_kondo(**case["parameters"]), **case["options"])
    for name in ("entropy", "ground_energy"):
        np.testing.assert_allclose(run[name], case[name], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_three_channel_kondo_has_the_golden_entropy():
    """This J is close to the fixed point's, so a short chain gets there."""
    run = xnrg.thermal(xnrg.kondo(J=0.6, channels=3), T=1e-3, accuracy={"entropy_imp": 0.01})
    assert run.symmetry_group == "SU(2) × Sp(6)"
    assert run.entropy_imp.item() == pytest.approx(np.log((1 + 5**0.5) / 2), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_uncoupled_orbitals_each_give_the_result_of_one(count):
    ds = [xnrg.Orbital(f"d{a}") for a in range(count)]
    model = xnrg.Model(
        eps=(-0.15, sum(d.n for d in ds)),
        U=(0.3, sum(d.n_up * d.n_down for d in ds)),
        **xnrg.hybridize(ds, [xnrg.Channel(f"f{a}") for a in range(count)], Gamma=0.05),
    )
    asked = {"T": [1e-3, 3e-2], "Lambda": 9, "z": [0.5, 1], "N": 9}
    run = xnrg.thermal(model, keep=6000, **asked)
    one = xnrg.thermal(xnrg.anderson(-0.15, 0.3, Gamma=0.05), **asked)
    for name in ("entropy_imp", "chi_imp"):
        assert (abs(run[name] - count * one[name]) < run[f"{name}_error"]).all()


@pytest.mark.slow
def test_the_su4_dot_obeys_friedels_sum_rule():
    """At z = 1/4 the first cuts lie lower, and it would take twice the states."""
    model = xnrg.hund(eps=-0.0135, U=0.03, J=0, Gamma=0.003)
    run = xnrg.green(
        model,
        T=1e-6,
        T_min=1e-7,
        Lambda=6,
        z=[0.5, 1],
        keep=6000,
        omega=[0.0],
        observe="n",
    )
    n = run.expectation.item()
    assert run.symmetry == "charge+spin_orbital" and n == pytest.approx(1, abs=0.02)
    assert run.conductance.item() == pytest.approx(np.sin(np.pi * n / 4) ** 2, rel=0.02)
    assert np.pi * 0.003 * run.A[0].item() == pytest.approx(np.sin(np.pi * n / 4) ** 2, rel=0.02)
