"""Without truncation, `evolve` and `absorption` equal exact diagonalization."""

import numpy as np
import pytest
from driven import ExactDrive
from exact import Exact, anderson_terms, chain_terms, dot, hop, space
from helpers import ALL, close

import xnrg

CHAIN, SHORT = xnrg.Chain([0.55, 0.31], [0.04, -0.07, 0.02]), xnrg.Chain([0.45], [0.1, -0.05])
TIMES = np.array([-1.0, 0.0, 0.4, 1.7, 3.1, 25.0])


def adjoint_sum(op):
    return op + op.dag


def one_dot(s):
    d, f = s["d"], s["f"]
    return {"eps": d.n, "U": d.n_up * d.n_down, "V": hop(d, f)}


def in_fields(s):
    return one_dot(s) | {"Bz": s["d"].Sz, "By": adjoint_sum(1j * s["d"].Sp)}


def paired(s):
    return one_dot(s) | {"pair": adjoint_sum(np.exp(0.3j) * (s["d"].up * s["d"].down))}


def ring(s):
    d, L, R = s["d"], s["L"], s["R"]
    return {"eps": d.n, "VL": hop(d, L), "VR": hop(d, R), "W": hop(L, R, 1j), "K": d.n * L.n}


def vibrating(s):
    d, b = s["d"], s["b"]
    return {"eps": d.n, "V": hop(d, s["f"]), "w": b.a.dag * b.a, "g": d.n * adjoint_sum(b.a)}


def spin_one(s):
    return {"J": dot(s["S"], s["f"]), "K": s["f"].n}


# The terms, the chain, and the sites as `space` takes them.
DOT = {"orbitals": ["d"], "channels": ["f"]}
CASES = {
    "one dot": (one_dot, SHORT, DOT),
    "in fields": (in_fields, SHORT, DOT),
    "paired": (paired, SHORT, DOT),
    "ring": (ring, CHAIN, DOT | {"channels": ["L", "R"], "spinless": ["d", "L", "R"]}),
    "vibrating": (vibrating, SHORT, DOT | {"bosons": {"b": 4}, "spinless": ["d", "f"]}),
    "spin one": (spin_one, SHORT, {"channels": ["f"], "spins": {"S": 1}}),
}


class Case:
    """Random couplings, and a random protocol of three steps."""

    def __init__(self, name):
        build, chain, kinds = CASES[name]
        random = np.random.default_rng([27, len(name)])
        spinful, self.leads = "spinless" not in kinds, kinds["channels"]
        sites = {x: xnrg.Channel(x, chain, spinful=spinful) for x in self.leads}
        sites |= {x: xnrg.Orbital(x, spinful=spinful) for x in kinds.get("orbitals", ())}
        sites |= {x: xnrg.Spin(x, s) for x, s in kinds.get("spins", {}).items()}
        sites |= {x: xnrg.Boson(x, levels) for x, levels in kinds.get("bosons", {}).items()}
        self.dense = space(N=len(chain.hoppings), **kinds)
        values = {k: random.uniform(-0.5, 0.7) for k in build(sites)}
        self.model = xnrg.Model({k: (values[k], x) for k, x in build(sites).items()})
        self.terms = {k: (values[k], x) for k, x in build(self.dense).items()}
        self.terms |= chain_terms(self.dense, self.leads, chain.hoppings, chain.energies)
        self.names, self.T = list(values), random.uniform(0.05, 0.3)
        self.protocol = [
            (
                start,
                {str(k): random.uniform(-0.6, 0.6) for k in random.choice(self.names, 2, False)},
            )
            for start in np.cumsum(random.uniform(0.2, 1.0, 3))
        ]

    def results(self, moved="", step=0.0):
        """With one name of `wrt` moved by a step."""
        terms = {k: (x + step * (k == moved), op) for k, (x, op) in self.terms.items()}
        protocol = [
            (
                start + step * (moved == f"start@{k}"),
                {name: x + step * (moved == f"{name}@{k}") for name, x in change.items()},
            )
            for k, (start, change) in enumerate(self.protocol)
        ]
        exact, observed = ExactDrive(terms, protocol, self.T), [terms[k][1] for k in self.names]
        charges = [
            sum(site.n for k, site in self.dense.items() if k.split("@")[0] == lead)
            for lead in self.leads
        ]
        return {
            "expectation": np.array([exact.mean(op, TIMES) for op in observed]),
            "current": np.array([exact.rate(n, TIMES) for n in charges]),
            "long_time_average": np.array([exact.lasting(op) for op in observed]),
            "work": exact.work(),
        }

    def check(self, **options):
        wrt = [self.names[0], *(f"{k}@1" for k in self.protocol[1][1]), "start@0", "start@2", "t_0"]
        options |= {"t": TIMES, "observe": self.names, "keep": ALL, "wrt": wrt}
        run = xnrg.evolve(self.model, self.protocol, self.T, **options)
        run = run.sel(lead=self.leads)
        for name, want in self.results().items():
            close(run[name], want)
        for moved in wrt:
            above, below = (self.results(moved, step) for step in (2e-7, -2e-7))
            for name in above:
                close(run[f"d_{name}"].sel(wrt=moved), (above[name] - below[name]) / 4e-7, 1e-6)


@pytest.mark.parametrize(
    "name",
    [
        x if x in ("in fields", "spin one") else pytest.param(x, marks=pytest.mark.slow)
        for x in CASES
    ],
)
def test_random_models_and_protocols(name):
    Case(name).check()


@pytest.mark.slow
def test_on_every_backend(backend):
    Case("paired").check(memory=1e5, **backend)


@pytest.mark.slow
def test_a_pullback_on_every_backend(backend):
    case, names = Case("spin one"), ["J@1", "start@1"]
    options = {"t": TIMES, "observe": case.names, "wrt": names, "keep": ALL} | backend
    back = xnrg.pullback(xnrg.evolve, case.model, case.protocol, case.T, **options)[1]
    ends = [[case.results(x, step)["expectation"].sum() for step in (-2e-7, 2e-7)] for x in names]
    close(back({"expectation": 1.0}), np.diff(ends)[:, 0] / 4e-7, 1e-6)


@pytest.mark.slow
def test_interleaved():
    Case("ring").check(interleave=True)


def test_absorption(backend):
    """Poles lie on bins, so its moments in ω are tested, at a narrow kernel."""
    couplings, change, T = {"eps": 0.1, "U": 0.4, "V": 0.3}, {"eps": -0.3, "V": 0.2}, 0.1
    sites, omega = space(["d"], ["f"], 1), np.sinh(np.linspace(-4.5, 4.5, 1501)) * T
    chain = chain_terms(sites, ["f"], SHORT.hoppings, SHORT.energies)
    initial, final = (
        Exact(anderson_terms(sites["d"], sites["f"], **x) | chain)
        for x in (couplings, couplings | change)
    )
    options = {"omega": omega, "broadening": 0.05, "thermal_width": 0.3, "keep": ALL} | backend
    options["memory"] = 1
    model = xnrg.anderson(**couplings, bath=SHORT)
    run = xnrg.absorption(model, change, T, operator="d:up.dag", wrt=["eps", "V@0"], **options)
    close(run.threshold, final.E[0] - initial.E[0])
    close(run.d_threshold, [-initial.mean("eps", 1e-9), final.mean("V", 1e-9)])
    weights = abs(final.U.T @ (sites["d"].up.dag.m @ initial.U)) ** 2 * initial.weights(T)
    poles = (final.E - final.E[0])[:, None] - (initial.E - initial.E[0])
    for power in range(3):
        found = np.trapezoid(run.absorption * omega**power, omega)
        close(found, np.sum(weights * poles**power), 1e-3)
