"""Which operators `green` carries, and which of their correlators make up each result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks
from .._baths.bands import SpinDependent
from .._models.algebra import Operator
from .._models.generators import total_sz
from .._models.motion import anticommutator, commutator
from .._models.sites import Channel, Orbital
from .._models.storage import operator_data
from .._observables.probes import Probe
from .._observables.self_energy import BOTH, HARTREE, LEFT, RIGHT
from .builder import Draft
from .leads import Leads
from .setup import Setup

_BUILT_IN = ("chi_spin", "chi_charge", "t_matrix")
_TAKEN = (
    "A G Sigma Z N T n z omega pole spin wrt weight spectral_weight conductance kept failed "
    "expectation observable"
)

# An operator, or for each term of the model the operator that its coupling multiplies.
Local = Operator | list[Operator]


def choose_orbital(draft: Draft, orbital: Any) -> Orbital | None:
    orbitals = {name: site for name, site in draft.model.sites.items() if isinstance(site, Orbital)}
    if orbital is None or orbital is False:
        return next(iter(orbitals.values()), None) if orbital is None else None
    return orbitals[_checks.choice("orbital", getattr(orbital, "name", orbital), orbitals)]


def _choose_correlators(draft: Draft, given: Any) -> dict[str, tuple[Operator, Operator] | None]:
    """Each name with its pair (A, B); the T-matrix has None."""
    model = draft.model
    if not isinstance(given, Mapping):
        given = dict.fromkeys(_checks.names("correlators", given))
    impurity = [site for site in model.sites.values() if not isinstance(site, Channel)]
    chosen: dict[str, Any] = {}
    for name, pair in given.items():
        if pair is None:
            _checks.choice("name in correlators", name, _BUILT_IN)
            charge = sum((site.n for site in impurity if isinstance(site, Orbital)), Operator())
            operator = total_sz(impurity) if name == "chi_spin" else charge
            chosen[name] = None if name == "t_matrix" else (operator, operator)
            continue
        clash = name in (*_TAKEN.split(), *_BUILT_IN) or str(name).endswith(
            ("_matsubara", "_weight")
        )
        if not str(name).isidentifier() or clash or name.startswith(("d_", "d2_")):
            raise ValueError(f"correlators cannot use the name {name!r}")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"correlator {name} must be a pair (A, B) of operators or their names")
        A, B = chosen[name] = tuple(draft.operator("correlators", item) for item in pair)
        for operator in (A, B):
            model._check(f"correlator {name}", operator, hermitian=False)
        if len(A._parities() | B._parities()) > 1:
            raise ValueError(f"correlator {name} mixes operators that are odd and even in fermions")
    return chosen


@dataclass
class Plan:
    """`rows[result]` and `means[result]` hold indices into `correlators` and `averages`."""

    setup: Setup
    probes: list[Probe] = field(default_factory=list)
    correlators: list[tuple[int, int]] = field(default_factory=list)
    averages: list[Probe] = field(default_factory=list)
    rows: dict[str, list[int]] = field(default_factory=dict)
    means: dict[str, list[int]] = field(default_factory=dict)

    def _compile(self, local: Local) -> Probe:
        reduce = self.setup.problem.reduce
        if isinstance(local, Operator):
            return Probe(reduce(local), [], 1 in local._parities())
        return Probe(
            {}, [reduce(part) for part in local], any(1 in part._parities() for part in local)
        )

    def probe(self, local: Local, odd: bool = False) -> int:
        self.probes.append(self._compile(local))
        self.probes[-1].odd |= odd
        return len(self.probes) - 1

    def correlate(self, name: str, left: int, right: int) -> None:
        self.rows.setdefault(name, []).append(len(self.correlators))
        self.correlators.append((left, right))

    def average(self, name: str, local: Local) -> None:
        self.means.setdefault(name, []).append(len(self.averages))
        self.averages.append(self._compile(local))

    def _distinct(self, spins: tuple[str, ...]) -> tuple[str, ...]:
        """Under spin symmetry one spin stands for both."""
        return spins[:1] if "spin" in self.setup.symmetry.split("+") else spins

    def add_orbital(self, orbital: Orbital, sources: dict[str, list[Operator]]) -> None:
        """`sources` holds each spin's q of the self-energy, if that is wanted."""
        for spin in self._distinct(orbital._modes):
            creator = orbital._mode(spin).dag
            d = self.probe(creator)
            self.correlate("G", d, d)
            if sources:
                q = self.probe([part.dag for part in sources[spin]], odd=True)
                for name, pair in ((LEFT, (q, d)), (RIGHT, (d, q)), (BOTH, (q, q))):
                    self.correlate(name, *pair)
                self.average(HARTREE, [anticommutator(part, creator) for part in sources[spin]])

    def add_t_matrix(self, channel: Channel, terms: list[Operator]) -> None:
        """T = ⟨{O, f†}⟩ + ⟨⟨O; O†⟩⟩, with O = [f, H] from the local terms."""
        for spin in self._distinct(channel._modes):
            f = channel._mode(spin)
            # Only the discretization's factor: each spin's share of V² belongs to its T.
            share = channel.bath._spins()[spin == "down"][1]
            weight = self.setup.chains.weights[channel, spin] / math.sqrt(share)
            parts = [commutator(f, term) / weight for term in terms]
            scatterer = self.probe([part.dag for part in parts], odd=True)
            self.correlate("t_matrix", scatterer, scatterer)
            self.average("t_matrix", [anticommutator(part, f.dag) / weight for part in parts])


class Selection:
    """The orbital, the channel and the correlators that were asked for."""

    def __init__(self, draft: Draft, orbital: Any, channel: Any, correlators: Any) -> None:
        self.draft, self.orbital = draft, choose_orbital(draft, orbital)
        channels = {site.name: site for site in draft.model._channels}
        name = next(iter(channels)) if channel is None else getattr(channel, "name", channel)
        self.channel = channels[_checks.choice("channel", name, channels)]
        if correlators is None:
            correlators = () if self.orbital else "t_matrix"
        self.pairs = _choose_correlators(draft, correlators)
        if not (self.orbital or self.pairs):
            raise ValueError("with no orbital, correlators must name something to compute")
        self.spins = (self.orbital or self.channel)._modes
        if "t_matrix" in self.pairs and self.channel._modes != self.spins:
            raise ValueError(
                "the orbital and the channel differ in spin: ask for t_matrix with orbital=False"
            )
        self.leads = [Leads(draft, self.orbital, s) for s in self.spins] if self.orbital else []
        self.sources: dict[str, list[Operator]] = {}

    def add_self_energy(self) -> None:
        """Call it once the draft has all its sources."""
        for leads in self.leads:
            parts = leads.source_of_sigma()
            self.sources[leads.spin] = [parts.get(a, Operator()) for a in range(1 + max(parts))]

    def operators(self) -> list[Operator]:
        """All that the probes are made of."""
        paired = [operator for pair in self.pairs.values() for operator in pair or ()]
        return [*paired, *self.draft.terms.values(), *self.draft.observed.values()]

    def plan(self, setup: Setup) -> Plan:
        plan = Plan(setup)
        if self.orbital:
            plan.add_orbital(self.orbital, self.sources)
        for name, pair in self.pairs.items():
            if pair is None:
                plan.add_t_matrix(self.channel, self.draft.operators)
                continue
            left, right = pair[0].dag, plan.probe(pair[1])
            plan.correlate(
                name, right if left._words == pair[1]._words else plan.probe(left), right
            )
        for operator in self.draft.observed.values():
            plan.average("expectation", operator)
        return plan

    def corrected(self, along: bool) -> bool:
        """Whether the first release, which went by the form of the terms, had other poles."""
        if "t_matrix" in self.pairs and isinstance(self.channel.bath, SpinDependent):
            return True
        for leads in self.leads:
            equation = leads.equation
            alone = np.array([not any(op._words for op in rest) for rest in equation.lead_rest])
            alone &= ~equation.potential.any(axis=(0, 2))
            if (
                self.sources
                and (equation.hybridization.any(axis=0) & (leads.private != alone)).any()
            ):
                return True
        hops = [leads.equation.hybridization.any(axis=1) for leads in self.leads]
        return along and any((hop != hops[0]).any() for hop in hops)

    def data(self) -> dict[str, Any]:
        pairs = {
            k: None if k in _BUILT_IN else [*map(operator_data, v or ())]
            for k, v in self.pairs.items()
        }
        orbital = self.orbital.name if self.orbital else False
        return {"orbital": orbital, "channel": self.channel.name, "correlators": pairs}
