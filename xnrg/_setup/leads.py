"""Which leads make up an orbital's Δ, decided at each point from H and not from its terms.

A lead is private if nothing but the orbital and other private leads couples to it, and only by
one-particle terms. Those leads, with any potential on their first sites, form Δ. All else is in Σ.
"""

import copy

import numpy as np

from .._baths.bands import Continuum, SpinBath, bath_of_spin
from .._baths.matrix import part_of
from .._baths.matrix_ladder import own_bands
from .._baths.matrix_table import MatrixHybridization
from .._models.algebra import Operator
from .._models.model import terms_of
from .._models.motion import EquationOfMotion, equation_of_motion, holds, nonzero
from .._models.sites import Channel, Orbital, annihilator_of
from .builder import SetupBuilder


def _spread(marked: np.ndarray, links: np.ndarray) -> np.ndarray:
    """`marked[point, lead]`, and every lead that `links[point, lead, lead]` join to one of them."""
    for _ in range(marked.shape[1] - 1):
        marked = marked | (links & marked[:, None, :]).any(axis=-1)
    return marked


def _bath_of_mode(channel: Channel, spin: str) -> SpinBath | None:
    """None for a mode of a matrix Γ(ω) that mixes it with others."""
    part = part_of(channel.bath)
    if part is None or not isinstance(part.whole, MatrixHybridization):
        return bath_of_spin(channel.bath, spin)
    if (bands := own_bands(part.whole)) is None:
        return None
    by_spin = part.whole.indices != "channel" and channel.spinful
    return SpinBath(bands[2 * part.index + (spin == "down") if by_spin else part.index], 1.0)


def gapped_points(builder: SetupBuilder) -> np.ndarray:
    gaps = [a for a, term in enumerate(terms_of(builder.model).values()) if term.role]
    return np.asarray(builder.values[:, gaps].any(axis=1))


def has_own_leads(builder: SetupBuilder) -> bool:
    """Whether, at some point, each channel and spin is a lead of its own, with a scalar g(ω)."""
    cross, modes = builder.chains.cross, builder.chains.modes
    mixed = cross.links or cross.sites or not all(_bath_of_mode(*mode) for mode in modes)
    return not (mixed or gapped_points(builder).all())


class Leads:
    """The leads as one spin of an orbital sees them. Masks are [point, lead] or [point]."""

    def __init__(
        self, builder: SetupBuilder, orbital: Orbital, spin: str, normal: bool = False
    ) -> None:
        """With `normal`, they are those of a superconductor's normal state."""
        self.builder, self.orbital, self.spin = builder, orbital, spin
        self.modes = builder.chains.modes
        # Of the model as written, which is the one that goes with the continuous bath.
        given = terms_of(builder.model).values()
        terms = [Operator() if normal and term.role else term.operator for term in given]
        self.equation = equation_of_motion(orbital, spin, terms, self.modes)
        self.values = builder.values[:, : len(terms)]
        links = self._links(self.values)
        self.private = ~_spread(self._shared(self.values), links)
        self.hybridized = nonzero(self.equation.hybridization, self.values)
        self.in_delta = _spread(self.hybridized & self.private, links)
        self.baths = [
            _bath_of_mode(channel, mode) or bath_of_spin(channel.bath, mode)
            for channel, mode in self.modes
        ]

        # What keeps a point from having a continuous Δ, a conductance or a Z.
        continuous = np.array([isinstance(bath, Continuum) for bath, _ in self.baths])
        self.on_a_chain = (self.in_delta & ~continuous).any(axis=1)
        self.linked = (links.any(axis=-1) & self.in_delta).any(axis=1)
        self.lead_in_sigma = (self.hybridized & ~self.private).any(axis=1)
        self.lead_in_sigma |= ~self.private.any(axis=1)
        self.hopping_in_sigma = holds(self.equation.hopping(), self.values)
        self.gapped = gapped_points(builder)

        # A lead that a term joins to the orbital is a terminal even where that term is zero.
        joined = self.equation.hybridization.any(axis=0) & self.private
        channels = [channel for channel, _ in self.modes]
        owners = np.array([[x == channel for x in channels] for channel in dict.fromkeys(channels)])
        terminals = joined @ owners.T
        self.two_terminals, self.more_terminals = (
            terminals.sum(axis=1) == 2,
            terminals.sum(axis=1) > 2,
        )
        self.first_terminal = owners[terminals.argmax(axis=1)]  # [point, lead]

    def without_sources(self) -> "Leads":
        plain = copy.copy(self)
        plain.builder = self.builder.without_sources()
        return plain

    def _links(self, values: np.ndarray) -> np.ndarray:
        return nonzero(self.equation.potential, values) & ~np.eye(len(self.modes), dtype=bool)

    def _shared(self, values: np.ndarray) -> np.ndarray:
        return np.stack([holds(rest, values) for rest in self.equation.lead_rest], axis=1)

    def leaves_delta(self) -> np.ndarray:
        """[point, wrt]: whether that source moves a lead from Δ into Σ, so that both jump."""
        found = np.zeros((len(self.values), len(self.builder.wrt)), bool)
        for a, change in enumerate(self.builder.term_jets().swapaxes(0, 1)[1:]):
            links = self._links(self.values) | self._links(change)
            lost = _spread(self._shared(change) | ~self.private, links)
            found[:, a] = (lost & self.in_delta).any(axis=1)
        return found

    def source_of_sigma(self) -> dict[int, Operator]:
        """q = [d, H] less the level and the private leads, by the column of its coupling.

        A lead may be private at some points only, so its hopping gets columns of its own.
        """
        builder = self.builder
        on_chain: EquationOfMotion = equation_of_motion(
            self.orbital, self.spin, list(builder.terms.values()), self.modes
        )
        parts = dict(enumerate(on_chain.rest))
        amplitudes = builder.term_jets() @ on_chain.hybridization * ~self.private[:, None, :]
        for (channel, mode), jet in zip(self.modes, np.moveaxis(amplitudes, -1, 0), strict=True):
            for phase, size in ((1, jet.real), (1j, jet.imag)):
                if size.any():
                    label = f"column {len(builder.operators)}"
                    parts[builder.add_column(label, Operator(), size)] = phase * annihilator_of(
                        channel, mode
                    )
        return parts

    def level(self) -> np.ndarray:
        """[point, jet]."""
        return self.builder.term_jets() @ self.equation.level

    def _green(self, omega: np.ndarray, used: np.ndarray, derivative: bool = False) -> np.ndarray:
        """[omega, lead]: g(ω) of some leads, each with its share of V²."""
        g = np.zeros((len(omega), len(used)), complex)
        for i, (bath, share) in enumerate(self.baths[m] for m in used):
            g[:, i] = share * bath.green(omega, derivative) if isinstance(bath, Continuum) else 0.0
        return g

    def delta(
        self, omega: np.ndarray, changes: dict[int, tuple[float, np.ndarray]], first: bool = False
    ) -> np.ndarray:
        """Δ = v (1/g - K)^-1 v† as [point, jet, omega], for hoppings v and potentials K.

        `changes` holds ∫δΓ dω and δ(V² g) for the entries of the jet that change the one lead.
        With `first`, it is the part of the first terminal, and no `changes` apply.
        """
        jets, used = self.builder.term_jets(), np.flatnonzero(self.in_delta.any(axis=0))
        inside = (self.in_delta & self.first_terminal if first else self.in_delta)[:, None, used]
        v = jets @ self.equation.hybridization[:, used] * inside
        K = np.tensordot(jets, self.equation.potential[:, used][..., used], 1)
        K *= inside[..., None] & inside[..., None, :]
        g = self._green(omega, used)
        # The hoppings as the potential screens them: v (1 - gK)^-1 and (1 - Kg)^-1 v†.
        left = np.broadcast_to(v[:, :1], (len(v), len(omega), len(used)))
        right = left.conj()
        if K[:, 0].any():
            unit, potential = np.eye(len(used)), K[:, :1]
            left = np.linalg.solve(unit - potential.mT * g[:, None, :], left[..., None])[..., 0]
            right = np.linalg.solve(unit - potential * g[:, None, :], right[..., None])[..., 0]
        total = v @ (g * right).mT
        total[:, 1:] += v[:, 1:].conj() @ (left * g).mT
        if K[:, 1:].any():
            total[:, 1:] += np.einsum("pwm,pjmn,pwn->pjw", left * g, K[:, 1:], g * right)
        for a, name in enumerate(self.builder.wrt):
            if name in self.builder.band_shifts:
                moved = -self.builder.band_shifts[name][used] * self._green(omega, used, True)
                total[:, 1 + a] += np.sum(left * moved * right, axis=-1)
        for index, (area, change) in changes.items():
            screening = (left / v[:, :1])[..., 0]
            scaled = area / (np.pi * self.baths[used[0]].share) * g[:, 0]
            total[:, index] = screening * scaled + screening**2 * (change - scaled)
        return total
