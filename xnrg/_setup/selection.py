"""Which operators `green` carries, and which of their correlators make up each result."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .. import _checks
from .._baths.bands import bath_of_spin
from .._models.algebra import Operator, parities_of, words_of
from .._models.model import Model, channels_of, check_operator, is_a_moment, terms_of
from .._models.motion import anticommutator, commutator
from .._models.sites import Channel, Fermion, Orbital, annihilator_of, spins_of
from .._models.storage import operator_data
from .._observables.bins import Bins
from .._observables.named.registry import OBSERVABLES
from .._observables.probes import Measurement, Probe
from .._observables.self_energy import BOTH, HARTREE, LEFT, MATRIX, RIGHT
from .._options.spectra import Correlators, OrbitalChoice, OrbitalChoices
from .._symmetry.blocks import Tensor
from .._types import Record
from .builder import SetupBuilder
from .components import components_of, has_pairs, interactions_of, orbitals_of_matrix
from .leads import Leads, has_own_leads
from .setup import Setup

# A user's correlator cannot have these names. It may have that of any observable added since.
_TAKEN = (
    "A G Sigma Z N T n z omega pole spin wrt weight spectral_weight conductance kept failed "
    "expectation observable chi_spin chi_charge t_matrix"
)

# An operator, or for each term of the model the operator that its coupling multiplies.
LocalOperator = Operator | list[Operator]


def choose_orbital(builder: SetupBuilder, orbital: OrbitalChoice) -> Orbital | None:
    orbitals = {
        name: site for name, site in builder.model.sites.items() if isinstance(site, Orbital)
    }
    if orbital is False or (orbital is None and is_a_moment(builder.model)):
        return None
    if orbital is None:
        return next(iter(orbitals.values()), None)
    return orbitals[_checks.choice("orbital", getattr(orbital, "name", orbital), orbitals)]


def _named_pair(model: Model, name: str) -> tuple[Operator, Operator] | None:
    """The T-matrix has none: its operators come from the terms, for each spin."""
    _checks.choice("name in correlators", name, [*OBSERVABLES, "t_matrix"])
    impurity = [site for site in model.sites.values() if not isinstance(site, Channel)]
    return OBSERVABLES[name].operators(impurity) if name in OBSERVABLES else None


def _own_pair(builder: SetupBuilder, name: str, pair: object) -> tuple[Operator, Operator]:
    clash = name in _TAKEN.split() or str(name).endswith(("_matsubara", "_weight"))
    if not str(name).isidentifier() or clash or name.startswith(("d_", "d2_")):
        raise ValueError(f"correlators cannot use the name {name!r}")
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"correlator {name} must be a pair (A, B) of operators or their names")
    A, B = (builder.operator("correlators", item) for item in pair)
    for operator in (A, B):
        check_operator(builder.model, f"correlator {name}", operator, hermitian=False)
    if len(parities_of(A) | parities_of(B)) > 1:
        raise ValueError(f"correlator {name} mixes operators that are odd and even in fermions")
    return A, B


def mode_operator(builder: SetupBuilder, argument: str, given: Operator | str) -> Operator:
    """A name such as "d:up" stands for that mode's annihilator, and "d:up.dag" for its adjoint."""
    if not isinstance(given, str):
        return builder.operator(argument, given)
    sites = [site for site in builder.model.sites.values() if isinstance(site, Fermion)]
    modes = {
        f"{site.name}:{spin}".rstrip(":"): annihilator_of(site, spin)
        for site in sites
        for spin in spins_of(site)
    }
    found = modes[_checks.choice(argument, given.removesuffix(".dag"), modes)]
    return found.dag if given.endswith(".dag") else found


def probe_of(setup: Setup, local: LocalOperator, odd: bool = False) -> Probe:
    reduce = setup.compiled.reduce
    if isinstance(local, Operator):
        return Probe(reduce(local), [], odd or 1 in parities_of(local))
    odd = odd or any(1 in parities_of(part) for part in local)
    return Probe({}, [reduce(part) for part in local], odd)


def average_of(setup: Setup, local: LocalOperator) -> Probe:
    reduce = setup.compiled.scalar_part
    return Probe(reduce(local)) if isinstance(local, Operator) else Probe({}, [*map(reduce, local)])


def _of_orbital(setup: Setup, local: LocalOperator) -> Probe:
    """Where a reflection turns m into -m, the part with m > 0 stands for both."""
    probe = probe_of(setup, local, odd=True)
    if (place := setup.reflected) is None:
        return probe

    def half(tensor: Tensor) -> Tensor:
        return {
            (rank, q): {pair: x * 2 ** (0.5 if rank[place] else 0) for pair, x in blocks.items()}
            for (rank, q), blocks in tensor.items()
            if rank[place] >= 0
        }

    return Probe(half(probe.fixed), [half(tensor) for tensor in probe.linear], odd=True)


def distinct_spins(setup: Setup, site: Fermion) -> tuple[str, ...]:
    """Under spin symmetry one spin stands for both."""
    return spins_of(site)[:1] if any(g.equates_spins for g in setup.generators) else spins_of(site)


def _factor(setup: Setup, channel: Channel, spin: str) -> float:
    """That of the discretization alone: each spin's share of V² belongs to its T-matrix."""
    return setup.chains.weights[channel, spin] / math.sqrt(bath_of_spin(channel.bath, spin).share)


def scatterer_of(
    setup: Setup, channel: Channel, spin: str, terms: list[Operator]
) -> list[Operator]:
    """[f, H], for each of the `terms` of H."""
    f = annihilator_of(channel, spin)
    return [commutator(f, term) / _factor(setup, channel, spin) for term in terms]


class Selection:
    """The orbital, the channel and the correlators that were asked for."""

    def __init__(
        self,
        builder: SetupBuilder,
        orbital: OrbitalChoice,
        channel: Channel | str | None,
        correlators: Correlators | None,
        matrix: bool | tuple[str, ...],
        observe: bool = True,
    ) -> None:
        self.observed = builder.observed if observe else {}
        self.builder, self.orbital = builder, choose_orbital(builder, orbital)
        channels = {site.name: site for site in channels_of(builder.model)}
        name = next(iter(channels)) if channel is None else getattr(channel, "name", channel)
        self.channel = channels[_checks.choice("channel", name, channels)]
        if correlators is None:
            correlators = () if self.orbital else "t_matrix"
        if not isinstance(correlators, Mapping):
            correlators = dict.fromkeys(_checks.names("correlators", correlators))
        self.named = {name for name, pair in correlators.items() if pair is None}
        self.pairs = {
            name: _named_pair(builder.model, name)
            if pair is None
            else _own_pair(builder, name, pair)
            for name, pair in correlators.items()
        }
        if not (self.orbital or self.pairs or matrix):
            raise ValueError("with no orbital, correlators must name something to compute")
        self.spins = spins_of(self.orbital or self.channel)
        if "t_matrix" in self.pairs and spins_of(self.channel) != self.spins:
            raise ValueError(
                "the orbital and the channel differ in spin: ask for t_matrix with orbital=False"
            )
        self.matrix, self.of_matrix = matrix, orbitals_of_matrix(builder, matrix)
        self.components = components_of(builder, self.of_matrix) if matrix else {}
        self.interactions: list[Operator] | None = None
        # A plain run has no matrix bath, and no gap at any point or in any direction.
        gaps = [a for a, term in enumerate(terms_of(builder.model).values()) if term.role]
        gapped = bool(builder.values[:, gaps].any()) or any(
            direction.local[:, gaps].any() for direction in builder.directions.values()
        )
        self.plain = not gapped and builder.chains.blocks is None
        self.leads: list[Leads] = []
        if self.orbital and has_own_leads(builder):
            self.leads = [Leads(builder, self.orbital, spin) for spin in self.spins]
        self.sources: dict[str, list[Operator]] = {}

    def add_self_energy(self) -> None:
        """Call it once the draft has all its sources."""
        self.interactions = interactions_of(self.builder, self.of_matrix)
        for leads in self.leads:
            parts = leads.source_of_sigma()
            self.sources[leads.spin] = [parts.get(a, Operator()) for a in range(1 + max(parts))]

    def operators(self) -> list[Operator]:
        """All that the probes are made of."""
        return [*self.measured(), *self.builder.terms.values()]

    def measured(self) -> list[Operator]:
        """Those that go into the probes as they are."""
        paired = [operator for pair in self.pairs.values() for operator in pair or ()]
        chosen = [x for x in (self.orbital, "t_matrix" in self.pairs and self.channel) if x]
        modes = [annihilator_of(site, spin) for site in chosen for spin in spins_of(site)]
        modes += self.components.values()
        sources = [part for parts in self.sources.values() for part in parts]
        of_matrix = (self.interactions or []) if self.components else []
        return [*paired, *modes, *sources, *of_matrix, *self.builder.observed.values()]

    def _add_orbital(self, setup: Setup, measurement: Measurement, orbital: Orbital) -> None:
        for spin in distinct_spins(setup, orbital):
            creator = annihilator_of(orbital, spin).dag
            d = measurement.add_probe(_of_orbital(setup, creator))
            measurement.add_correlator("G", d, d)
            if parts := self.sources.get(spin):
                q = measurement.add_probe(_of_orbital(setup, [part.dag for part in parts]))
                for name, pair in ((LEFT, (q, d)), (RIGHT, (d, q)), (BOTH, (q, q))):
                    measurement.add_correlator(name, *pair)
                hartree = [anticommutator(part, creator) for part in parts]
                measurement.add_average(HARTREE, average_of(setup, hartree))

    def _local_operators(self) -> list[Operator]:
        """Those of all columns, with a superconductor's left to its lead."""
        roles = {a for a, term in enumerate(terms_of(self.builder.model).values()) if term.role}
        return [Operator() if a in roles else x for a, x in enumerate(self.builder.operators)]

    def _add_anomalous(self, setup: Setup, measurement: Measurement, orbital: Orbital) -> None:
        """⟨⟨d↑; d↓⟩⟩. The first probe is d†↑."""
        measurement.add_correlator(
            "anomalous", 0, measurement.add_probe(probe_of(setup, orbital.down))
        )

    def _add_matrix(self, setup: Setup, measurement: Measurement) -> None:
        psi = list(self.components.values())
        d = [measurement.add_probe(probe_of(setup, x.dag)) for x in psi]
        parts = [set(measurement.probes[i].fixed) for i in d]
        measurement.components = list(self.components)
        measurement.cells = [(a, b) for a, b in np.ndindex(len(d), len(d)) if parts[a] & parts[b]]
        for a, b in measurement.cells:
            measurement.add_correlator(MATRIX, d[a], d[b])
        if self.interactions is None:
            return
        sources = [[commutator(x, term) for term in self.interactions] for x in psi]
        q = [measurement.add_probe(probe_of(setup, [x.dag for x in s], odd=True)) for s in sources]
        for a, b in measurement.cells:
            for name, pair in ((LEFT, (q[a], d[b])), (RIGHT, (d[a], q[b])), (BOTH, (q[a], q[b]))):
                measurement.add_correlator(MATRIX + name, *pair)
            hartree = [anticommutator(part, psi[b].dag) for part in sources[a]]
            measurement.add_average(MATRIX + HARTREE, average_of(setup, hartree))

    def _add_t_matrix(self, setup: Setup, measurement: Measurement) -> None:
        """T = ⟨{O, f†}⟩ + ⟨⟨O; O†⟩⟩, with O = [f, H] from the local terms."""
        for spin in distinct_spins(setup, self.channel):
            f = annihilator_of(self.channel, spin)
            parts = scatterer_of(setup, self.channel, spin, self._local_operators())
            scatterer = measurement.add_probe(probe_of(setup, [x.dag for x in parts], odd=True))
            measurement.add_correlator("t_matrix", scatterer, scatterer)
            constant = [
                anticommutator(part, f.dag) / _factor(setup, self.channel, spin) for part in parts
            ]
            measurement.add_average("t_matrix", average_of(setup, constant))

    def measurement(self, setup: Setup, bins: list[Bins], matsubara: np.ndarray) -> Measurement:
        found = Measurement(bins, matsubara)
        if self.orbital:
            self._add_orbital(setup, found, self.orbital)
            paired = not self.plain and self.orbital.spinful and has_pairs(self.builder)
            if paired and "anomalous" not in self.pairs:
                self._add_anomalous(setup, found, self.orbital)
        if self.components:
            self._add_matrix(setup, found)
        for name, pair in self.pairs.items():
            if pair is None:
                self._add_t_matrix(setup, found)
                continue
            left = right = found.add_probe(probe_of(setup, pair[1]))
            if words_of(pair[0].dag) != words_of(pair[1]):
                left = found.add_probe(probe_of(setup, pair[0].dag))
            found.add_correlator(name, left, right)
        for operator in self.observed.values():
            found.add_average("expectation", average_of(setup, operator))
        return found

    def data(self) -> Record:
        pairs = {
            k: None if k in self.named else [*map(operator_data, v or ())]
            for k, v in self.pairs.items()
        }
        orbital = self.orbital.name if self.orbital else False
        chosen = list(self.matrix) if isinstance(self.matrix, tuple) else True
        matrix = {"matrix": chosen} if self.components else {}
        return {"orbital": orbital, "channel": self.channel.name, "correlators": pairs, **matrix}


def selections_of(
    builder: SetupBuilder,
    orbital: OrbitalChoices,
    channel: Channel | str | None,
    correlators: Correlators | None,
    matrix: bool | tuple[str, ...],
) -> list[Selection]:
    """One for each orbital of a list. The first has all that does not belong to an orbital."""
    if isinstance(orbital, str) or not isinstance(orbital, Sequence):
        return [Selection(builder, orbital, channel, correlators, matrix)]
    names = _checks.names("orbital", [getattr(x, "name", x) for x in orbital])
    if not names:
        raise ValueError("orbital must name at least one; pass False to leave G out")
    found = [Selection(builder, names[0], channel, correlators, matrix)]
    found += [Selection(builder, name, channel, (), False, False) for name in names[1:]]
    if len({selection.spins for selection in found}) > 1:
        raise ValueError("those that orbital lists must all have spin, or none")
    return found
