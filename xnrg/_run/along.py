"""Directions in the space of hybridization functions, as sources."""

import hashlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._baths.bands import Continuum
from .._baths.chain import chain_tangent
from .._baths.quadrature import hilbert, refine
from .._baths.table import interpolate, rising
from .._models.motion import EquationOfMotion
from .prepare import Draft


class Change:
    """δΓ(ω): a table (omega, values), linear between its points, or a function."""

    def __init__(self, given: Any, D: float) -> None:
        self.tabulated = not callable(given)
        if not self.tabulated:
            side = D * np.concatenate([np.linspace(0, 1, 1001), 0.98 ** np.arange(1500)])
            self.nodes = np.unique(np.concatenate([-side, side]))
            self.function = lambda omega: np.broadcast_to(given(omega), omega.shape)
            self.values = _checks.reals("along", self.function(self.nodes))
            # The offset keeps rounding near a zero of δΓ from passing for structure.
            offset = 2 * np.abs(self.values).max()
            self.kinks = refine(lambda omega: self.function(omega) + offset, self.nodes[::4])
            return
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise TypeError(
                "along takes a pair (omega, values), a function of ω, or a dict of those"
            )
        omega, values = (_checks.reals("along", x) for x in given)
        if omega.ndim != 1 or omega.shape != values.shape or len(omega) < 2:
            raise ValueError("along needs omega and values as two lists of one length")
        order = rising(omega, "along, entry {}".format)
        self.nodes, self.values = omega[order], values[order]
        self.kinks = self.nodes
        self.function = partial(interpolate, self.nodes, self.values)
        beyond = np.concatenate([[-D * (1 + 1e-12), D * (1 + 1e-12)], omega[np.abs(omega) > D]])
        if np.abs(self.function(beyond)).max() > 1e-9 * np.abs(values).max():
            raise ValueError(
                f"along changes Γ beyond the band edge at ±{D:g}, so no derivative exists"
            )

    def hybridization(self, omega: np.ndarray) -> np.ndarray:
        """δΔ(ω)."""
        real = hilbert(self.nodes, self.values, omega)
        return real / np.pi - 1j * interpolate(self.nodes, self.values, omega)

    def data(self) -> Any:
        if self.tabulated:
            return [self.nodes.tolist(), self.values.tolist()]
        return (
            "function " + hashlib.sha256(self.values.astype(np.float32).tobytes()).hexdigest()[:16]
        )


def add_changes(draft: Draft, along: Any, equation: EquationOfMotion | None) -> dict[str, Change]:
    """Add a source for each δΓ: the tangents of V and of the chain, through the discretization."""
    if along is None:
        return {}
    chains, options, channel = draft.chains, draft.options, draft.model._channels[0]
    amplitudes = list(equation.hybridization.values()) if equation else []
    simple = len(draft.model._channels) == len(amplitudes) == 1
    if not (simple and isinstance(channel.bath, Continuum) and np.count_nonzero(amplitudes) == 1):
        raise ValueError(
            "along needs one orbital on one channel, by one V, with one band for both spins"
        )
    column = int(np.flatnonzero(amplitudes[0])[0])
    term, V = draft.operators[column], draft.values[:, column]
    if any(len(word) != 2 or all(f.site != channel for f in word) for word in term._words):
        raise ValueError("along needs a term that holds the hybridization and nothing else")
    if not V.all() or np.ptp(V):
        raise ValueError("along needs one V, other than 0, for the whole grid")
    weight = np.pi * abs(V[0] * amplitudes[0][column]) ** 2
    changes = {}
    for name, given in (along if isinstance(along, Mapping) else {"along": along}).items():
        change = changes[name] = Change(given, channel.bath.D)
        hopping, onsite = chains.zeros()
        for i, z in enumerate(np.atleast_1d(options.z)):
            mesh = options.Lambda, float(z), options.discretization, chains.N
            t, e, log_V = chain_tangent(
                channel.bath, change.function, change.kinks, chains.D, *mesh
            )
            hopping[i], onsite[i] = t[:, None] / weight, e[:, None] / weight
        draft.add(
            _checks.names("along", [name])[0],
            draft.direction(column, V[0] * log_V / weight, (hopping, onsite)),
        )
    return changes
