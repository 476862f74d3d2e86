"""Exact diagonalization with dense matrices. It shares no code with xnrg."""

import functools
from types import SimpleNamespace

import numpy as np
from scipy import sparse


class Op:
    """A matrix with the arithmetic of xnrg's operators, so that one formula can build both."""

    __array_ufunc__ = None

    def __init__(self, matrix):
        self.m = sparse.csr_array(matrix)

    def _of(self, x):
        return x.m if isinstance(x, Op) else x * sparse.eye_array(self.m.shape[0])

    def __add__(self, x):
        return Op(self.m + self._of(x))

    def __sub__(self, x):
        return Op(self.m - self._of(x))

    def __mul__(self, x):
        return Op(self.m @ self._of(x))

    __radd__, __rmul__ = __add__, __mul__

    @property
    def dag(self):
        return Op(self.m.conj().T)


def space(orbitals=(), channels=(), N=0, spins=None, bosons=None, spinless=()):
    """Operators by site name. A channel's later sites are named like "f@1"."""
    fermions = [*orbitals, *(c + (f"@{n}" if n else "") for c in channels for n in range(N + 1))]
    modes = [
        (f, m) for f in fermions for m in (["c"] if f.split("@")[0] in spinless else ["up", "down"])
    ]
    others = {k: round(2 * s + 1) for k, s in (spins or {}).items()} | (bosons or {})
    sizes = [2] * len(modes) + list(others.values())

    def place(i, matrix, string=False):
        factors = [
            np.diag([1.0, -1.0]) if string and j < i else np.eye(n) for j, n in enumerate(sizes)
        ]
        factors[i] = matrix
        return Op(functools.reduce(sparse.kron, map(sparse.csr_array, factors)))

    sites = {name: SimpleNamespace() for name in [*fermions, *others]}
    for i, (name, mode) in enumerate(modes):
        setattr(sites[name], mode, place(i, np.array([[0.0, 1.0], [0.0, 0.0]]), True))
    for i, (name, size) in enumerate(others.items(), len(modes)):
        if name in (spins or {}):
            s = spins[name]
            m = s - np.arange(size)
            sites[name].Sz = place(i, np.diag(m))
            sites[name].Sp = place(i, np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1))
        else:
            sites[name].a = place(i, np.diag(np.sqrt(np.arange(1.0, size)), 1))
    for site in sites.values():
        if hasattr(site, "up"):
            site.n_up, site.n_down = site.up.dag * site.up, site.down.dag * site.down
            site.n, site.Sz = site.n_up + site.n_down, 0.5 * (site.n_up - site.n_down)
            site.Sp = site.up.dag * site.down
        if hasattr(site, "c"):
            site.n = site.c.dag * site.c
    return sites


def hop(a, b, phase=1.0):
    half = sum(
        getattr(a, m).dag * getattr(b, m)
        for m in (
            ["up", "down"] if getattr(a, "spinful", hasattr(vars(a).get("up"), "m")) else ["c"]
        )
    )
    return phase * half + (phase * half).dag


def dot(a, b):
    return a.Sz * b.Sz + 0.5 * (a.Sp * b.Sp.dag + a.Sp.dag * b.Sp)


def chain_terms(sites, channels, hoppings, energies):
    """Couplings t_n and e_n, the same for each channel."""

    def at(channel, n):
        return sites[channel + (f"@{n}" if n else "")]

    terms = {
        f"t_{n}": (t, sum(hop(at(c, n), at(c, n + 1)) for c in channels))
        for n, t in enumerate(hoppings)
    }
    return terms | {
        f"e_{n}": (e, sum(at(c, n).n for c in channels)) for n, e in enumerate(energies)
    }


def anderson_terms(d, f, eps, U, V, B=0.0):
    return {"eps": (eps, d.n), "U": (U, d.n_up * d.n_down), "V": (V, hop(d, f)), "B": (B, d.Sz)}


class Exact:
    def __init__(self, terms):
        self.terms, self._of_terms = terms, {}
        self.E, self.U = np.linalg.eigh(sum(value * op for value, op in terms.values()).m.toarray())

    def matrix(self, op):
        if not isinstance(op, str):
            return self.U.conj().T @ (op.m @ self.U)
        if op not in self._of_terms:
            self._of_terms[op] = self.matrix(self.terms[op][1])
        return self._of_terms[op]

    def weights(self, T):
        w = np.exp(-(self.E - self.E[0]) / T)
        return w / w.sum()

    def free_energy(self, T):
        return self.E[0] - T * np.log(np.exp(-(self.E - self.E[0]) / T).sum())

    def entropy(self, T):
        return (self.weights(T) @ self.E - self.free_energy(T)) / T

    def mean(self, op, T):
        return (self.weights(T) @ np.diag(self.matrix(op))).real

    def _kubo(self, T):
        """(p_j - p_i)/(E_i - E_j)."""
        p, x = self.weights(T), np.abs(self.E[:, None] - self.E) / T + 1e-300
        return np.maximum(p[:, None], p) * -np.expm1(-x) / x / T

    def second(self, a, b, T):
        inner = np.sum(self.matrix(a) * self.matrix(b).T * self._kubo(T)).real
        return self.mean(a, T) * self.mean(b, T) / T - inner

    def level_derivatives(self, a, count):
        """Slopes and curvatures with one coupling, by degenerate perturbation theory."""
        h, slopes, curvatures = self.matrix(a), [], []
        while len(slopes) < count:
            inside = np.abs(self.E - self.E[len(slopes)]) < 1e-9
            values, basis = np.linalg.eigh(h[np.ix_(inside, inside)])
            out = h[np.ix_(~inside, inside)] @ basis
            second = 2 * out.conj().T @ (out / (self.E[len(slopes)] - self.E[~inside])[:, None])
            for same in np.split(
                np.arange(len(values)), np.flatnonzero(np.diff(values) > 1e-8) + 1
            ):
                curvatures += list(np.linalg.eigvalsh(second[np.ix_(same, same)]))
            slopes += list(values)
        return np.array(slopes[:count]), np.array(curvatures[:count])

    def green(self, A, B, T, z):
        p = self.weights(T)
        weight = self.matrix(A).T * self.matrix(B) * (p[:, None] + p)
        return np.array([np.sum(weight / (x - (self.E[:, None] - self.E))) for x in z])

    def chi(self, A, B, T, z):
        x = self.E[:, None] - self.E
        weight = self.matrix(A).T * self.matrix(B) * self._kubo(T)
        static = weight.sum() - self.mean(A, T) * self.mean(B, T) / T
        return np.array([np.sum(weight * x / (x - nu)) if nu else static for nu in z])

    def moved(self, name, step):
        value, op = self.terms[name]
        return Exact(self.terms | {name: (value + step, op)})

    def derivative(self, name, function, step=1e-3):
        """Of `function(exact)`, by a difference of sixth order."""
        rule = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
        return (
            sum(
                w * (function(self.moved(name, k * step)) - function(self.moved(name, -k * step)))
                for k, w in rule.items()
            )
            / step
        )


def exact_anderson(chain, **couplings):
    sites = space(["d"], ["f"], len(chain.hoppings))
    terms = anderson_terms(sites["d"], sites["f"], **couplings)
    return Exact(terms | chain_terms(sites, ["f"], chain.hoppings, chain.energies)), sites


def resonant_level(chain, eps, V, T):
    """F and its first two derivatives with eps at U = 0, from the one-particle spectrum."""
    h = np.diag([eps, *chain.energies]) + np.diag([V, *chain.hoppings], -1)
    e, vectors = np.linalg.eigh(h)
    weight, fermi = vectors[0] ** 2, (1 - np.tanh(e / (2 * T))) / 2
    kernel = (fermi[:, None] - fermi) / (e[:, None] - e + np.eye(len(e)))
    np.fill_diagonal(kernel, -fermi * (1 - fermi) / T)
    return -2 * T * np.logaddexp(0, -e / T).sum(), 2 * weight @ fermi, 2 * weight @ kernel @ weight
