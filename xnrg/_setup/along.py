"""Directions in the space of hybridization functions, as sources."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from .. import _checks
from .._baths.bands import Continuum
from .._baths.chain import chain_tangent
from .._baths.quadrature import hilbert, refine
from .._baths.table import interpolate, rising
from .._models.algebra import Operator, weighted
from .._models.model import channels_of
from .._models.sites import annihilator_of
from .._types import Numbers
from .builder import SetupBuilder
from .leads import Leads

Direction: TypeAlias = Sequence[Numbers] | Callable[[np.ndarray], np.ndarray | float]
Along: TypeAlias = Direction | Mapping[str, Direction]


class Change:
    """δΓ(ω): a table (omega, values), linear between its points, or a function."""

    d_V2: float  # the change of V² that it brings

    def __init__(self, given: Direction, D: float) -> None:
        self.tabulated = not callable(given)
        if callable(given):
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

    def data(self) -> list[list[float]] | str:
        if self.tabulated:
            return [self.nodes.tolist(), self.values.tolist()]
        return (
            "function " + hashlib.sha256(self.values.astype(np.float32).tobytes()).hexdigest()[:16]
        )


def _hoppings(leads: list[Leads]) -> list[complex]:
    """The hopping V of each spin to its one lead."""
    found = []
    for own, seen in enumerate(leads):
        expected = np.arange(len(seen.modes)) == own
        simple = len(seen.modes) == len(leads) and isinstance(seen.modes[0][0].bath, Continuum)
        if not (simple and seen.private[:, own].all() and not seen.in_delta[:, ~expected].any()):
            raise ValueError(
                "along needs one orbital on one channel that nothing else couples to, with one "
                "band for both spins"
            )
        V = seen.values @ seen.equation.hybridization[:, own]
        if not seen.hybridized[:, own].all() or np.abs(V - V[0]).max() > 1e-14 * abs(V[0]):
            raise ValueError("along needs one V, other than 0, for the whole grid")
        found.append(complex(V[0]))
    return found


def add_changes(
    builder: SetupBuilder, along: Along | None, leads: list[Leads]
) -> dict[str, Change]:
    """Add a source for each δΓ: the tangents of V and of the chain, through the discretization.

    The change of Σ is then the paper's Eq. (26), applied to that direction.
    """
    if along is None:
        return {}
    if not leads:
        raise ValueError("along needs an orbital, on a bath that has no gap and is no matrix")
    chains, options, channel = builder.chains, builder.options, channels_of(builder.model)[0]
    hoppings = _hoppings(leads)
    # Each spin has Γ = π|V|²ρ, so δΓ changes its density by δΓ over that weight.
    weights = np.pi * np.abs(hoppings) ** 2
    if np.ptp(weights) < 1e-14 * weights[0]:
        weights[:] = weights[0]  # rounding must not break the symmetry of the spins
    half = Operator()
    for seen, V, weight, (_, mode) in zip(leads, hoppings, weights, chains.modes, strict=True):
        half += (
            V / weight * annihilator_of(seen.orbital, seen.spin).dag * annihilator_of(channel, mode)
        )
    column = builder.add_column("the hybridization", weighted(half + half.dag, chains.weights))
    assert isinstance(channel.bath, Continuum)
    changes = {}
    for name, given in (along if isinstance(along, Mapping) else {"along": along}).items():
        change = changes[name] = Change(given, channel.bath.D)
        hopping, onsite = chains.zeros()
        for i, z in enumerate(np.atleast_1d(options.z)):
            mesh = options.Lambda, float(z), options.discretization, chains.N
            t, e, log_V = chain_tangent(
                channel.bath, change.function, change.kinks, chains.D, *mesh
            )
            hopping[i], onsite[i] = t[:, None] / weights, e[:, None] / weights
        change.d_V2 = 2 * log_V / np.pi
        builder.add(
            _checks.names("along", [name])[0],
            builder.direction(column, log_V, chains.by_iteration(hopping, onsite)),
        )
    return changes
