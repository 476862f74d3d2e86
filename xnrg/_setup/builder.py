"""Compile a model and its options: sources, symmetry, and the numbers of every point."""

import copy
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from .. import _checks
from .._checks import warn
from .._derivatives.denominators import Key
from .._derivatives.dnrg import Sources
from .._engine.compiled import CompiledModel, Couplings
from .._models.algebra import Operator, Site, most_fermions, on_sites, weighted, words_of
from .._models.baths import gap_terms
from .._models.choose import Interleave, Labels, find_symmetry, reflected_label
from .._models.detect import Detector
from .._models.model import (
    Model,
    check_operator,
    field_names_of,
    fields_of,
    fock_of,
    observables_of,
    require_model,
    takes_any_group,
    takes_any_labels,
    terms_of,
)
from .._models.sites import Boson, total_sz
from .._models.symmetries.generator import Generator, has_sz
from .._observables.readings import Differentiation
from .._options.parsed import Options
from .._progress import coefficient_bar
from .band_field import band_field, field_curvature
from .chain_plan import chains_of, with_mesh_of_chains
from .chains import Chains
from .cross import ChainSlopes
from .grid import Grid
from .proportional import degree
from .setup import Setup

MAX_COUPLING = 1e100
_PARITY_GROWTH = 1e11
MAX_MODES = 8
_FAR, _RESOLVED = 1e4, 100  # a coupling over D; and the least ratio of another to its rounding
_MAX_HIGHER = 4
_ONE_BODY, _TWO_BODY = 2, 4  # fermion operators in a product
_TABLE = re.compile(r"table(_(0|[1-9]\d*))?(:\w+){0,2}", re.ASCII)


def _check_step(chains: Chains, options: Options) -> None:
    """The bookkeeping of a step grows with the square of the states that it adds."""
    modes = chains.present[:, 1:].sum(axis=-1)
    limit = 2 ** (MAX_MODES if chains.N > 1 else MAX_MODES + 2)
    if not options.interleave and (states := 2 ** int(modes.max(initial=0))) > limit:
        raise ValueError(
            f"a site of all these channels has {states} states, and the limit for one step is "
            f"{limit}: pass interleave=True, which adds the channels one at a time"
        )


def held_by(directions: Iterable[Couplings]) -> list[int]:
    """The columns of the operators that some of them hold."""
    return np.flatnonzero(np.any([d.local.any(axis=0) for d in directions], axis=0)).tolist()


class SetupBuilder:
    """A setup before its symmetry is chosen, to which an entry point may add sources."""

    def __init__(
        self, model: Model, options: Options, one_schedule: bool = False, tables: bool = False
    ) -> None:
        """With `tables`, the caller will add the sources for a table's values."""
        require_model(model)
        for name in [name for name, value in fields_of(model).items() if value.ndim]:
            raise ValueError(f"this call takes one value of {name}, as each has its own chain")
        self.model, self.grid, self.fock = model, Grid(model), fock_of(model)
        self.free: list[Chains] = []  # those of leads that have been merged into another
        self.options = options = with_mesh_of_chains(model, options)
        self.chains = chains_of(model, options, one_schedule)
        self.terms = {
            name: term.operator if term.role else weighted(term.operator, self.chains.weights)
            for name, term in terms_of(model).items()
        }
        self.observed = {
            label: self.operator("observe", item) for label, item in options.observe.items()
        }
        for label, operator in self.observed.items():
            check_operator(model, f"observable {label}", operator)
        # After the model's terms come the observables and the total S_z, with zero couplings.
        self.operators = [
            *self.terms.values(),
            *self.observed.values(),
            total_sz(self.fock.sites),
        ]
        self.labels = [*self.terms, *(f"observable {x}" for x in self.observed), "total S_z"]
        self.values = np.pad(self.grid.values(), ((0, 0), (0, len(self.observed) + 1)))
        for name, column in zip(self.terms, self.values.T, strict=False):
            if np.abs(column).max() > MAX_COUPLING:
                raise ValueError(f"{name} is beyond the limit of {MAX_COUPLING:g}")
        self._warn_of_range()
        self.wrt: list[str] = []
        self.directions: dict[Key, Couplings] = {}
        self.of_band: list[str] = []  # the names that change a continuous bath
        self.band_shifts: dict[str, np.ndarray] = {}  # for some of them, how each mode's moves
        self.tables = [
            x for x in options.wrt if tables and _TABLE.fullmatch(x) and x not in self.terms
        ]
        for name in [name for name in options.wrt if name not in self.tables]:
            for each in [name] if name in self.terms else self.chains.expand(name):
                self._add_named(each)
        self._add_gap_curvatures()

    def _warn_of_range(self) -> None:
        """The first shell is diagonalized to the rounding of its largest energy."""
        sizes = np.abs(self.values)
        rounding = np.finfo(float).eps * sizes.max(axis=1, keepdims=True)
        far = sizes.max(axis=1, keepdims=True) > _FAR * self.chains.D
        felt = np.maximum(sizes, self.chains.scale.min())
        for point, term in np.argwhere(far & (sizes > 0) & (felt < _RESOLVED * rounding))[:1]:
            largest = self.labels[sizes[point].argmax()]
            warn(
                f"{largest} is so large that its rounding, {rounding[point, 0]:.0e}, may spoil "
                f"{self.labels[term]} = {self.values[point, term]:g}. A repulsion of 1e4 times the "
                "bandwidth is within 1e-4 of an infinite one",
                _checks.NumericalWarning,
            )

    def operator(self, argument: str, item: str | Operator) -> Operator:
        """A coupling's name gives ∂H/∂θ, with the factor that the discretization puts on f_0."""
        if not isinstance(item, str):
            # A channel that it acts on may have got another field, and a boson a higher cutoff.
            sites: dict[str, Site] = {
                f.name: f for own in field_names_of(self.model).values() for f in own
            }
            if self.options.further:
                sites |= {k: s for k, s in self.model.sites.items() if isinstance(s, Boson)}
            return on_sites(item, sites) if sites else item
        local = {k: x for k, x in self.terms.items() if not terms_of(self.model)[k].role}
        known = local | observables_of(self.model)
        return known[_checks.choice(f"name in {argument}", item, known)]

    def direction(
        self,
        column: int | None = None,
        size: float | np.ndarray = 1.0,
        chain: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Couplings:
        local = np.zeros((np.size(size), len(self.operators)))
        if column is not None:
            local[:, column] = size
        return Couplings(
            np.broadcast_to(local, self.values.shape), *(chain or self.chains.unchanged())
        )

    def add(self, name: str, direction: Couplings) -> None:
        if name in self.wrt:
            raise ValueError(f"wrt names {name!r} twice")
        self.directions[(len(self.wrt),)] = direction
        self.wrt.append(name)

    def add_column(self, label: str, operator: Operator, jet: np.ndarray | None = None) -> int:
        """One more operator, whose coupling and its tangents are `jet[point, jet]`, or zero."""

        def widened(local: np.ndarray, index: int | None) -> np.ndarray:
            column = np.zeros(len(local)) if jet is None or index is None else jet[:, index]
            return np.column_stack([local, column])

        self.values = widened(self.values, 0)
        for key, direction in self.directions.items():
            local = widened(direction.local, 1 + key[0] if len(key) == 1 else None)
            self.directions[key] = replace(direction, local=local)
        self.labels.append(label)
        self.operators.append(operator)
        return len(self.operators) - 1

    def make_room(self, moves: Sequence[ChainSlopes]) -> None:
        """For sources that give the chains further terms."""
        self.chains.make_room(moves)
        for key, direction in self.directions.items():
            padded = self.chains.padded(direction.hopping, direction.onsite)
            self.directions[key] = Couplings(direction.local, *padded)

    def without_sources(self) -> "SetupBuilder":
        plain = copy.copy(self)
        plain.wrt = []
        return plain

    def term_jets(self) -> np.ndarray:
        """The couplings of the model's terms, then their tangents, as [point, jet, term]."""
        tangents = [self.directions[(a,)].local for a in range(len(self.wrt))]
        return np.stack([self.values, *tangents], axis=1)[..., : len(self.terms)]

    def _of_gap(self, *names: str) -> Couplings:
        """The derivative of gap · e^{i phase} with some of one superconductor's two couplings."""
        terms, direction = terms_of(self.model), self.direction()
        gap, phase = next(pair for pair in gap_terms(terms) if names[0] in pair)
        cos, sin = self.grid.turn(phase)
        size = 1.0 if gap in names else self.grid.flat(terms[gap].value)
        change = size * (cos + 1j * sin) * (1, 1j, -1)[names.count(phase)]
        local = direction.local.copy()
        local[:, list(terms).index(gap)], local[:, list(terms).index(phase)] = (
            change.real,
            change.imag,
        )
        return replace(direction, local=local)

    def _add_gap_curvatures(self) -> None:
        for gap, phase in gap_terms(terms_of(self.model)):
            for names in ((gap, phase), (phase, phase)):
                if set(names) <= set(self.wrt):
                    self.directions[tuple(sorted(map(self.wrt.index, names)))] = self._of_gap(
                        *names
                    )

    def _modes_in_field(self, name: str) -> set[int]:
        channels = field_names_of(self.model)[name]
        return {m for m, (channel, _) in enumerate(self.chains.modes) if channel in channels}

    def _add_named(self, name: str) -> None:
        terms = list(terms_of(self.model).values())
        widths = {term.width: i for i, term in enumerate(terms) if term.width}
        if name in self.terms and terms_of(self.model)[name].role:
            self.add(name, self._of_gap(name))
        elif name in self.terms:
            self.add(name, self.direction(list(self.terms).index(name)))
        elif name in widths:
            column = widths[name]
            V, ratio = self.values[:, column], terms[column].ratio
            if not V.all():
                raise ValueError(
                    f"wrt names {name}, but the chain rule through √{name} fails at {name} = 0"
                )
            self.directions[(len(self.wrt),) * 2] = self.direction(column, -(ratio**2) / (4 * V**3))
            self.add(name, self.direction(column, ratio / (2 * V)))
        elif (chain := self.chains.direction(name)) is not None:
            self.add(name, self.direction(chain=chain))
        elif name in field_names_of(self.model):
            if self.options.order > 2:
                raise ValueError(f"wrt names {name}, which has first and second derivatives only")
            field = band_field(self.chains, name, self._modes_in_field(name))
            self.add(name, self.direction(chain=(field.hopping, field.onsite)))
            self.of_band.append(name)
            self.band_shifts[name] = field.shifts
            for other in self.band_shifts if self.options.order > 1 else ():
                both = self._modes_in_field(name) & self._modes_in_field(other)
                key = self.wrt.index(other), self.wrt.index(name)
                self.directions[key] = self.direction(chain=field_curvature(self.chains, both))
        else:
            fields = field_names_of(self.model)
            known = [*self.terms, *widths, *fields, "t_0", "e_0", "hoppings", "energies"]
            raise ValueError(_checks.unknown("name in wrt", name, known))

    def _hamiltonians(self, directions: Sequence[Couplings], local: bool) -> Detector:
        """The model's points, and with them the directions that must keep the symmetry."""
        along_chain = np.isin(
            np.arange(len(self.labels)), [c for c, _ in self.chains.cross.uniform]
        )
        rows = [np.diag(d.local.any(axis=0) & (local | along_chain)) for d in directions]
        terms = dict(zip(self.labels, self.operators, strict=True))
        values = np.concatenate([self.values, *rows])
        return self.chains.hamiltonians(self.fock, terms, values, directions)

    def _is_forward(self) -> bool:
        """A gap stands on every site, where ∂NRG's truncation errors would add up.

        They would also spoil the cancellation that makes a common phase do nothing.
        """
        options, terms = self.options, terms_of(self.model)
        of_gap = any(name in terms and terms[name].role for name in self.wrt)
        plain = options.method == "dnrg" and not options.shell_only and options.regularize is None
        return options.method == "forward_ad" or (plain and (of_gap or options.order > 2))

    def _suits(
        self, moving: list[Couplings], probes: Sequence[Operator], field: bool, labels: Labels
    ) -> Callable[[Generator], bool] | None:
        """Which of SU(N) and Sp(2N) lose no variable, and need no tensor of a huge rank."""
        if self.options.regularize is not None or not (
            labels == "any" or takes_any_group(self.model)
        ):
            return None

        def longest(directions: list[Couplings]) -> int:
            return most_fermions([self.operators[a] for a in held_by(directions)])

        def keeps_chi(generator: Generator) -> bool:
            """A two-body source that breaks SU(2N) would change χ through a part that is lost."""
            long = [
                d for d in moving if field and has_sz((generator,)) and longest([d]) > _ONE_BODY
            ]
            return not long or self._hamiltonians(long, True).keeps(generator)

        return keeps_chi if max(longest(moving), most_fermions(probes)) <= _TWO_BODY else None

    def _symmetry(
        self,
        moving: list[Couplings],
        local: bool,
        labels: Labels,
        suits: Callable[[Generator], bool] | None,
    ) -> tuple[str, tuple[Generator, ...], int | None]:
        """One that the `moving` directions keep: along the chain, and if `local` everywhere.

        The third result is the setup's `reflected`.
        """
        narrower = any(local or d.hopping.any() or d.onsite.any() for d in moving)
        narrower = narrower or bool(moving and self.chains.cross.uniform)
        model = self._hamiltonians([], False)
        nearby = self._hamiltonians(moving, local) if narrower else model
        options = self.options
        interleave: Interleave = "channels" if options.interleave else None
        if (
            takes_any_labels(self.model)
            or "orbital" in options.symmetry
            or options.symmetry == "full"
        ):
            labels = "any"
            # The particles of one lead cannot be counted on a site that holds a combination.
            if options.interleave and not self.chains.cross.counted:
                interleave = "combinations"
        elif options.regularize is not None:
            labels = "same"  # its noise is drawn by position in a block
        name, generators = find_symmetry(options.symmetry, model, nearby, labels, interleave, suits)
        if name == "none" and self.options.Lambda ** (self.chains.N / 4) > _PARITY_GROWTH:
            warn(
                'with symmetry="none", rounding breaks fermion parity and grows like Λ^(N/4), '
                f'which spoils a chain of N = {self.chains.N}: use symmetry="parity" at least',
                _checks.NumericalWarning,
            )
        # The cuts of interleaved steps tell m from -m.
        whole = (local or not moving) and not options.interleave
        return name, generators, reflected_label(generators, nearby) if whole else None

    def _sources(self, observe: bool, mixed: bool) -> Sources:
        active, order = len(self.wrt), self.options.order
        directions = {key: d for key, d in self.directions.items() if len(key) <= order}
        pairs: list[Key] = [(a, b) for a in range(active) for b in range(a, active) if order > 1]
        for i in range(len(self.observed) if observe else 0):
            directions[(active + i,)] = self.direction(len(self.terms) + i)
            pairs += [(active + i, b) for b in range(active) if mixed]
        return Sources(directions, active, pairs, self.options.shell_only)

    def _series(self) -> Sources | None:
        """H is linear in every source but a width Γ, which gives V = √(ratio · Γ)."""
        if self.options.order <= 2 or not self.wrt:
            return None
        if len(self.wrt) > _MAX_HIGHER or any(
            terms_of(self.model)[x].role for x in self.wrt if x in self.terms
        ):
            raise ValueError(
                f"order={self.options.order} takes at most {_MAX_HIGHER} names in wrt, "
                "and no gap or phase"
            )
        found: dict[Key, Couplings] = {k: d for k, d in self.directions.items() if len(k) == 1}
        for a in [a for a in range(len(self.wrt)) if (a, a) in self.directions]:
            slope = local = found[(a,)].local
            per_width = 2 * slope / np.where(slope != 0, self.values, 1.0)
            for n in range(1, self.options.order):
                local = local * per_width * (0.5 - n) / (n + 1)
                found[(a,) * (n + 1)] = replace(found[(a,)], local=local)
        return Sources(found, len(self.wrt))

    def _uniform_field(self, generators: tuple[Generator, ...]) -> Couplings | None:
        """The source that gives χ, unless S_z is a quantum number or nothing has spin."""
        column = len(self.terms) + len(self.observed)
        if has_sz(generators) or not words_of(self.operators[column]):
            return None
        hopping, onsite = self.chains.field()
        onsite[:, 0] = 0.0  # the local S_z already holds the first sites
        return self.direction(column, chain=(hopping, onsite))

    def _used_operators(self, directions: list[Couplings]) -> list[Operator]:
        """With zero in place of those that neither H nor a direction holds."""
        used = np.any([self.values.any(axis=0), *(d.local.any(axis=0) for d in directions)], axis=0)
        return [op if use else Operator() for op, use in zip(self.operators, used, strict=True)]

    def _compile(
        self,
        generators: tuple[Generator, ...],
        terms: list[Operator],
        sources: Sources,
        uniform: Couplings | None,
    ) -> list[CompiledModel]:
        """A source needs all its components. An observable responds through those alone."""
        cross = self.chains.cross
        cross = cross._replace(uniform=tuple(x for x in cross.uniform if words_of(terms[x[0]])))
        schedules, which = np.unique(self.chains.present, axis=0, return_inverse=True)
        distinct = [
            CompiledModel(self.fock, generators, present, self.options.interleave, cross)
            for present in schedules
        ]
        first = distinct[0]
        active = [d for key, d in sources.directions.items() if key[0] < sources.active]
        whole = {a: first.reduce(terms[a]) for a in held_by([*active, *filter(None, [uniform])])}
        ranks = {first.symmetry.trivial, *(rank for x in whole.values() for rank, _ in x)}
        paired = held_by([sources.directions[(a,)] for a, _ in sources.pairs])
        reduced = []
        for a, term in enumerate(terms):
            if a in whole:
                reduced.append(whole[a])
            elif a in paired:
                reduced.append(first.reduce(term, ranks))
            else:
                reduced.append(first.scalar_part(term))
        for compiled in distinct:
            compiled.terms = reduced
        return [distinct[i] for i in which.ravel()]

    def finish(
        self,
        *,
        mixed: bool = False,
        field: bool = True,
        scalars: bool = False,
        observe: bool = True,
        probes: Sequence[Operator] = (),
        labels: Labels = "any",
    ) -> Setup:
        """Choose the symmetry and reduce the operators.

        `mixed` asks for derivatives of the observables, `field` for what χ needs, and `scalars`
        for a symmetry that sources and observables all keep. With `observe` off, the caller
        averages the observables itself. `probes` may make the run complex. `labels` says
        which quantum numbers the caller shows.
        """
        options, sources = self.options, self._sources(observe, mixed)
        moving = [d for key, d in sources.directions.items() if scalars or key[0] < sources.active]
        forward = self._is_forward()
        local = scalars or forward or options.method != "dnrg" or options.regularize is not None
        suits = self._suits(moving, probes, field, labels)
        symmetry, generators, reflected = self._symmetry(moving, local, labels, suits)
        _check_step(self.chains, options)
        uniform = self._uniform_field(generators) if field else None
        terms = self._used_operators([*sources.directions.values(), *filter(None, [uniform])])
        imaginary = any(x.imaginary for x in self.chains.cross.links + self.chains.cross.sites)
        with coefficient_bar(options.progress):
            compiled = self._compile(generators, terms, sources, uniform)
        gone = [channel for chains in self.free for channel, _ in chains.modes]
        probes = [x for x in probes if not degree(x, gone)]  # the terms stand for those
        return Setup(
            model=self.model,
            options=options,
            grid=self.grid,
            chains=self.chains,
            free=self.free,
            wrt=self.wrt,
            of_band=self.of_band,
            symmetry=symmetry,
            generators=generators,
            reflected=reflected,
            compiled_by_z=compiled,
            couplings=Couplings(self.values, self.chains.hopping, self.chains.onsite),
            differentiation=Differentiation(
                sources, uniform, forward, options.regularize, self._series()
            ),
            complex=imaginary or any(map(compiled[0].is_complex, [*terms, *probes])),
        )
