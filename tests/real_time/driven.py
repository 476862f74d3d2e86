"""Evolution by exact diagonalization, and by the one-particle states of a free level's chain."""

import numpy as np
from exact import Exact


class ExactDrive:
    """`terms` are those of `Exact`, and `protocol` is a list of (start, {coupling: value})."""

    def __init__(self, terms, protocol, T):
        self.starts, self.each = [start for start, _ in protocol], [Exact(terms)]
        for _, change in protocol:
            terms = terms | {name: (value, terms[name][1]) for name, value in change.items()}
            self.each.append(Exact(terms))
        first = self.each[0]
        self.at_starts = [(first.U * first.weights(T)) @ first.U.conj().T]
        for k, duration in enumerate(np.diff(self.starts), 1):
            self.at_starts.append(self._evolved(k, duration))

    def _evolved(self, k, duration):
        own = self.each[k]
        U = (own.U * np.exp(-1j * own.E * duration)) @ own.U.conj().T
        return U @ self.at_starts[k - 1] @ U.conj().T

    def _hamiltonian(self, k):
        return sum(value * op for value, op in self.each[k].terms.values()).m.toarray()

    def _state(self, t):
        k = np.searchsorted(self.starts, t, side="right")
        return k, self._evolved(k, t - self.starts[k - 1]) if k else self.at_starts[0]

    def mean(self, op, times):
        return np.array([np.trace(op.m @ self._state(t)[1]).real for t in times])

    def rate(self, op, times):
        """d⟨op⟩/dt."""
        states = [(self._hamiltonian(k), rho) for k, rho in map(self._state, times)]
        return np.array([np.trace(1j * (H @ op.m - op.m @ H) @ rho).real for H, rho in states])

    def work(self):
        steps = np.diff([self._hamiltonian(k) for k in range(len(self.each))], axis=0)
        return np.einsum("kij,kji", steps, self.at_starts).real

    def lasting(self, op):
        last = self.each[-1]
        rho = last.U.conj().T @ self.at_starts[-1] @ last.U
        return np.sum(last.matrix(op).T * rho * (abs(last.E[:, None] - last.E) < 1e-9)).real


def on_free_chain(chain, eps, V, protocol, T, times):
    """⟨n⟩ of both spins of a level without interaction. A step may change eps and V."""

    def solved(eps, V):
        return np.linalg.eigh(np.diag([eps, *chain.energies]) + np.diag([V, *chain.hoppings], -1))

    levels, orbitals = solved(**(now := {"eps": eps, "V": V}))
    filled = orbitals * np.sqrt((1 - np.tanh(levels / (2 * T))) / 2)
    found = np.full(len(times), 2 * np.sum(filled[0] ** 2))
    for (start, change), end in zip(protocol, [*(x for x, _ in protocol[1:]), 0.0], strict=True):
        levels, orbitals = solved(**(now := now | change))
        later, filled = np.asarray(times) >= start, orbitals.T @ filled
        phases = np.exp(-1j * np.outer(np.asarray(times)[later] - start, levels))
        found[later] = 2 * np.sum(np.abs((phases * orbitals[0]) @ filled) ** 2, axis=1)
        filled = orbitals @ (np.exp(-1j * levels * (end - start))[:, None] * filled)
    return found
