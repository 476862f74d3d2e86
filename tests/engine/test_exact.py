"""Without truncation, every result equals exact diagonalization."""

import numpy as np
import pytest
from exact import Exact, chain_terms, dot, exact_anderson, hop, space
from helpers import ALL, close

import xnrg

CHAIN = xnrg.Chain([0.55, 0.31], [0.04, -0.07, 0.02])


def check(run, exact, N):
    run, T, omega = run.sel(N=N), run.temperature.values[N], run.scale.values[N]
    count = min(run.level.size, len(exact.E))
    close(run.ground_energy, exact.E[0])
    close(run.levels[:count], (exact.E[:count] - exact.E[0]) / omega)
    close(run.free_energy, exact.free_energy(T))
    close(run.entropy, exact.entropy(T))
    for a in run.wrt.values.tolist():
        close(run.d_free_energy.sel(wrt=a), exact.mean(a, T))
        slopes, curvatures = exact.level_derivatives(a, count)
        close(run.d_ground_energy.sel(wrt=a), slopes[0])
        close(run.d_levels.sel(wrt=a)[:count], (slopes - slopes[0]) / omega)
        close(run.d2_ground_energy.sel(wrt=a, wrt2=a), curvatures[0])
        close(run.d2_levels.sel(wrt=a, wrt2=a)[:count], (curvatures - curvatures[0]) / omega)
        for b in run.wrt.values.tolist():
            close(run.d2_free_energy.sel(wrt=a, wrt2=b), exact.second(a, b, T))


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
@pytest.mark.parametrize("symmetry", ["none", "charge+sz", "charge+spin", "auto"])
def test_anderson(backend, symmetry, method):
    couplings = {"eps": -0.15, "U": 0.3, "V": 0.2}
    wrt = ["eps", "U", "V", "B"]
    run = xnrg.solve(
        xnrg.anderson(**couplings),
        N=2,
        keep=ALL,
        wrt=wrt,
        order=2,
        symmetry=symmetry,
        method=method,
        **backend,
    )
    for N in (0, 2):
        check(run, exact_anderson(xnrg.wilson_chain(xnrg.FlatBand(), N=N), **couplings)[0], N)


@pytest.mark.parametrize(
    "couplings",
    [
        (-0.1, 0.3, 0.0),
        (-0.1, 0.0, 0.2),
        (0.0, 0.0, 0.2),
        (0.2, -0.4, 0.2),
        (-50.0, 100.0, 1.0),
        (0.0, 0.0, 0.0),
    ],
)
def test_limits(couplings):
    couplings = dict(zip(["eps", "U", "V"], couplings, strict=True))
    run = xnrg.solve(
        xnrg.anderson(**couplings), N=2, keep=ALL, wrt=["eps", "U", "V", "B"], order=2, levels=12
    )
    check(run, exact_anderson(xnrg.wilson_chain(xnrg.FlatBand(), N=2), **couplings)[0], 2)


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
def test_chain_coefficients(method):
    couplings = {"eps": -0.1, "U": 0.5, "V": 0.3, "B": 0.02}
    model = xnrg.anderson(**couplings, bath=CHAIN)
    run = xnrg.solve(model, keep=ALL, wrt=["U", "hoppings", "energies"], order=2, method=method)
    check(run, exact_anderson(CHAIN, **couplings)[0], 2)


@pytest.mark.parametrize("spin", [0.5, 1, 1.5, 3])
def test_kondo(spin):
    run = xnrg.solve(xnrg.kondo(0.4, spin=spin, bath=CHAIN), keep=ALL, wrt=["J", "B"], order=2)
    sites = space([], ["f"], 2, spins={"S": spin})
    terms = {"J": (0.4, dot(sites["S"], sites["f"])), "B": (0.0, sites["S"].Sz)}
    check(run, Exact(terms | chain_terms(sites, ["f"], CHAIN.hoppings, CHAIN.energies)), 2)


def test_mixed_curvature_of_levels_is_the_limit_from_above():
    """At B = 0 a field along z picks the states, and one along x does not commute with it."""
    d, f = xnrg.Orbital("d"), xnrg.Channel("f", CHAIN)

    def run(B):
        terms = {"eps": (-0.1, d.n), "U": (0.5, d.n_up * d.n_down), "V": (0.3, xnrg.hopping(d, f))}
        tilted = d.Sx + 0.3 * d.Sz + 0.2 * d.n + 0.4 * f.Sx * d.n
        model = xnrg.Model(terms, B=(B, d.Sz + 0.5 * d.Sx * f.n + 0.1 * d.n), X=(0.0, tilted))
        return xnrg.solve(model, keep=ALL, wrt=["B", "X"], order=2, levels=8).sel(N=2)

    slopes = [run(B).d_levels.sel(wrt="X").values for B in (1e-4, 2e-4, 3e-4)]
    limit = (-2.5 * slopes[0] + 4 * slopes[1] - 1.5 * slopes[2]) / 1e-4
    close(run(0.0).d2_levels.sel(wrt="B", wrt2="X"), limit, 1e-3)


def test_gamma_by_the_chain_rule():
    exact, _ = exact_anderson(xnrg.wilson_chain(xnrg.FlatBand(), N=1), eps=-0.1, U=0.3, V=0.2)
    Gamma = np.pi * 0.2**2 / 2
    run = xnrg.solve(
        xnrg.anderson(-0.1, 0.3, Gamma=Gamma), N=1, keep=ALL, wrt=["Gamma", "U"], order=2
    ).sel(N=1)
    T, slope = float(run.temperature), 0.2 / (2 * Gamma)
    close(run.d_free_energy[0], slope * exact.mean("V", T))
    close(run.d2_free_energy[0, 1], slope * exact.second("V", "U", T))
    close(
        run.d2_free_energy[0, 0],
        slope**2 * exact.second("V", "V", T) - slope / (2 * Gamma) * exact.mean("V", T),
    )


def test_impurity_contributions_and_averages():
    couplings = {"eps": -0.1, "U": 0.5, "V": 0.3, "B": 0.05}
    model = xnrg.anderson(**couplings, bath=CHAIN)
    observe = {"n": "n", "hop": "V", "correlation": xnrg.exchange(*model.sites.values())}
    run = xnrg.solve(model, keep=ALL, observe=observe, wrt="U").sel(N=2)
    (exact, sites), T = exact_anderson(CHAIN, **couplings), float(run.temperature)
    alone = space([], ["f"], 2)
    bare = Exact(chain_terms(alone, ["f"], CHAIN.hoppings, CHAIN.energies))
    spins = [sum(site.Sz for site in group.values()) for group in (sites, alone)]
    close(run.expectation, [exact.mean(op, T) for op in ("eps", "V", dot(sites["d"], sites["f"]))])
    close(run.entropy_imp, exact.entropy(T) - bare.entropy(T))
    close(run.chi_imp, bare.second(spins[1], spins[1], T) - exact.second(spins[0], spins[0], T))
    heat = [np.cov(x.E, aweights=x.weights(T), ddof=0) / T**2 for x in (exact, bare)]
    close(run.heat_capacity_imp, heat[0] - heat[1])
    close(run.d_entropy, exact.derivative("U", lambda x: x.entropy(T)))


def adjoint_sum(op):
    return op + op.dag


def two_orbitals(s, random, extra):
    a, b, f = s["a"], s["b"], s["f"]
    terms = {
        "Ua": (a.n - 1) * (a.n - 1),
        "Ub": (b.n - 1) * (b.n - 1),
        "J": dot(a, b),
        "V": hop(a, f),
        "t": hop(a, b),
        "eps": a.n,
        "flux": hop(b, f, np.exp(0.7j)),
        "Bz": b.Sz,
        "By": adjoint_sum(1j * a.Sp),
        "pair": adjoint_sum(np.exp(0.3j) * (a.up * a.down)),
    }
    on = ["Ua", "Ub", "J", "V", "t", *extra]
    return {name: (random.uniform(0.1, 0.6) * (name in on), op) for name, op in terms.items()}


@pytest.mark.parametrize(
    ("extra", "symmetries"),
    [
        (
            [],
            [
                "isospin+spin",
                "isospin+sz",
                "isospin",
                "charge+spin",
                "spin",
                "charge+sz",
                "parity",
                "none",
            ],
        ),
        (["eps", "flux"], ["charge+spin", "parity+spin", "charge", "sz"]),
        (["Bz"], ["isospin+sz", "charge+sz"]),
        (["By"], ["isospin", "charge"]),
        (["pair", "eps"], ["parity+spin", "parity+sz"]),
        (["eps", "flux", "Bz", "By", "pair"], ["parity", "none"]),
    ],
)
@pytest.mark.slow
def test_random_models_under_every_symmetry(extra, symmetries):
    seed, chain = len(extra), xnrg.Chain([0.45])
    sites = {"a": xnrg.Orbital("a"), "b": xnrg.Orbital("b"), "f": xnrg.Channel("f", chain)}
    model = xnrg.Model(two_orbitals(sites, np.random.default_rng(seed), extra))
    dense = space(["a", "b"], ["f"], 1)
    terms = two_orbitals(dense, np.random.default_rng(seed), extra)
    exact = Exact(terms | chain_terms(dense, ["f"], chain.hoppings, chain.energies))
    options = {"keep": ALL, "wrt": ["J", "eps", "flux", "By", "pair"], "order": 2, "levels": 12}
    assert xnrg.solve(model, N=0).symmetry == symmetries[0]
    for symmetry in symmetries:
        run = xnrg.solve(model, symmetry=symmetry, **options)
        assert run.symmetry == symmetry
        check(run, exact, 1)
    check(xnrg.solve(model, method="forward_ad", **options), exact, 1)
    bare = space([], ["f"], 1)
    spins, T = (
        [sum(site.Sz for site in group.values()) for group in (dense, bare)],
        float(run.temperature[1]),
    )
    alone = Exact(chain_terms(bare, ["f"], chain.hoppings, chain.energies)).second(
        spins[1], spins[1], T
    )
    close(run.chi_imp[1], alone - exact.second(spins[0], spins[0], T))


@pytest.mark.parametrize("interleave", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    ("mixing", "symmetries"),
    [
        (0.0, ["channel_isospin+spin", "channel_charge+spin", "isospin+sz", "none"]),
        (0.2, ["charge+spin", "parity"]),
    ],
)
@pytest.mark.slow
def test_two_channels(mixing, symmetries, interleave):
    def terms(s):
        exchange = {"J1": (0.3, dot(s["S"], s["f"])), "J2": (0.45, dot(s["S"], s["g"]))}
        return exchange | {
            "B": (0.0, s["S"].Sz),
            "mix": (mixing, hop(s["f"], s["g"], 1j) + s["f"].n),
        }

    chain = xnrg.Chain([0.45])
    model = xnrg.Model(
        terms({"S": xnrg.Spin("S"), "f": xnrg.Channel("f", chain), "g": xnrg.Channel("g", chain)})
    )
    dense = space([], ["f", "g"], 1, spins={"S": 0.5})
    exact = Exact(terms(dense) | chain_terms(dense, ["f", "g"], chain.hoppings, chain.energies))
    options = {
        "keep": ALL,
        "wrt": ["J1", "B", "mix", "t_0"],
        "order": 2,
        "interleave": interleave,
        "levels": 8,
    }
    assert xnrg.solve(model, N=0).symmetry == symmetries[0]
    for symmetry in symmetries:
        check(xnrg.solve(model, symmetry=symmetry, **options), exact, 1)
    check(xnrg.solve(model, method="forward_ad", **options), exact, 1)


def test_bosons_and_spinless_fermions(backend):
    def terms(s):
        d, f, b = s["d"], s["f"], s["b"]
        return {
            "eps": (0.1, d.n),
            "V": (0.3, hop(d, f, np.exp(0.4j))),
            "U": (0.4, d.n * f.n),
            "omega": (0.35, b.a.dag * b.a),
            "g": (0.2, (b.a + b.a.dag) * d.n),
        }

    sites = {
        "d": xnrg.Orbital("d", spinful=False),
        "f": xnrg.Channel("f", CHAIN, spinful=False),
        "b": xnrg.Boson("b", 5),
    }
    dense = space(["d"], ["f"], 2, bosons={"b": 5}, spinless=["d", "f"])
    run = xnrg.solve(xnrg.Model(terms(sites)), keep=ALL, wrt=["g", "V", "e_1"], order=2, **backend)
    check(run, Exact(terms(dense) | chain_terms(dense, ["f"], CHAIN.hoppings, CHAIN.energies)), 2)


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
def test_thermal(backend, method):
    couplings, T = {"eps": -0.1, "U": 0.5, "V": 0.3}, [0.003, 0.1, 2.0]
    wrt = ["U", "B", "t_1", "e_2"]
    model = xnrg.anderson(**couplings, bath=CHAIN)
    run = xnrg.thermal(
        model, T=T, keep=ALL, wrt=wrt, order=2, observe=["n_up"], method=method, **backend
    )
    exact, sites = exact_anderson(CHAIN, **couplings)
    close(run.free_energy, [exact.free_energy(t) for t in T])
    close(run.entropy, [exact.entropy(t) for t in T])
    close(run.d_free_energy, [[exact.mean(a, t) for a in wrt] for t in T])
    close(run.d2_free_energy, [[[exact.second(a, b, t) for b in wrt] for a in wrt] for t in T])
    close(run.d_expectation[:, 0], [[exact.second(sites["d"].n_up, a, t) for a in wrt] for t in T])


@pytest.mark.parametrize(
    ("couplings", "symmetry"),
    [({"eps": -0.1, "B": 0.03}, "auto"), ({"eps": -0.25}, "none"), ({"eps": -0.25}, "auto")],
)
def test_green(backend, couplings, symmetry):
    couplings, T, chain = {"U": 0.5, "V": 0.3, **couplings}, 0.08, xnrg.Chain([0.5])
    wrt = ["V", "t_0"] + ["eps", "U", "B", "e_1"] * (symmetry == "none" or "B" in couplings)
    model = xnrg.anderson(**couplings, bath=chain)
    d, f = model.sites.values()
    correlators = {
        "chi_spin": None,
        "chi_charge": None,
        "t_matrix": None,
        "mixed": (d.down, f.down.dag),
        "flip": (d.Sm, f.Sp),
    }
    run = xnrg.green(
        model,
        T=T,
        matsubara=4,
        omega=[],
        keep=ALL,
        wrt=wrt,
        symmetry=symmetry,
        correlators=correlators,
        **backend,
    )
    exact, sites = exact_anderson(chain, **couplings)
    d, f = sites["d"], sites["f"]
    odd, even = (1j * np.pi * T * (2 * np.arange(4) + k) for k in (1, 0))

    def results(x):
        value = {name: term[0] for name, term in x.terms.items()}
        G = np.array([x.green(c, c.dag, T, odd) for c in (d.up, d.down)])
        delta = value["V"] ** 2 / (odd - value["t_0"] ** 2 / (odd - value["e_1"]))
        sigma = odd - value["eps"] - np.array([[0.5], [-0.5]]) * value["B"] - delta - 1 / G
        others = [
            x.chi(d.Sz, d.Sz, T, even),
            x.chi(d.n, d.n, T, even),
            x.green(d.down, f.down.dag, T, odd),
        ]
        return np.vstack([G, sigma, value["V"] ** 2 * G, *others, x.chi(d.Sp.dag, f.Sp, T, even)])

    names = [
        f"{x}_matsubara"
        for x in ("G", "Sigma", "t_matrix", "chi_spin", "chi_charge", "mixed", "flip")
    ]
    close(np.vstack([run[name] for name in names]), results(exact))
    for a in wrt:
        close(
            np.vstack([run["d_" + name].sel(wrt=a) for name in names]), exact.derivative(a, results)
        )


@pytest.mark.slow
def test_green_of_a_complex_two_orbital_model():
    extra, chain, T = ["eps", "flux", "By", "pair"], xnrg.Chain([0.45]), 0.1
    sites = {"a": xnrg.Orbital("a"), "b": xnrg.Orbital("b"), "f": xnrg.Channel("f", chain)}
    model = xnrg.Model(two_orbitals(sites, np.random.default_rng(5), extra))
    dense = space(["a", "b"], ["f"], 1)
    exact = Exact(
        two_orbitals(dense, np.random.default_rng(5), extra)
        | chain_terms(dense, ["f"], [0.45], [0, 0])
    )
    pairs = {"anomalous": (sites["a"].up, sites["b"].down)}
    run = xnrg.green(model, T=T, matsubara=3, orbital="b", keep=ALL, wrt="flux", correlators=pairs)
    z = 1j * np.pi * T * np.array([1, 3, 5])
    for name, pair in (
        ("G", (dense["b"].up, dense["b"].up.dag)),
        ("anomalous", (dense["a"].up, dense["b"].down)),
    ):
        found = run.sel(spin="up", wrt="flux")
        close(found[f"{name}_matsubara"], exact.green(*pair, T, z))
        close(
            found[f"d_{name}_matsubara"],
            exact.derivative("flux", lambda x, pair=pair: x.green(*pair, T, z)),
        )


@pytest.mark.parametrize("symmetry", ["charge+sz", "charge+spin", "isospin+spin"])
def test_sources_that_change_the_quantum_numbers(symmetry):
    def terms(s):
        a = s["a"]
        return {
            "U": (0.3, (a.n - 1) * (a.n - 1)),
            "V": (0.2, hop(a, s["f"])),
            "Bx": (0.0, adjoint_sum(0.5 * a.Sp)),
            "pair": (0.0, adjoint_sum(a.up * a.down)),
        }

    chain, dense = xnrg.Chain([0.45]), space(["a"], ["f"], 1)
    model = xnrg.Model(terms({"a": xnrg.Orbital("a"), "f": xnrg.Channel("f", chain)}))
    exact = Exact(terms(dense) | chain_terms(dense, ["f"], chain.hoppings, chain.energies))
    check(xnrg.solve(model, keep=ALL, wrt=["Bx", "pair"], order=2, symmetry=symmetry), exact, 1)
