"""The search for an accuracy in the calls on an impurity: what it refines, and how."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._baths.chain import scale
from .._checks import TruncationWarning, unknown
from .._convergence.estimate import Estimate
from .._convergence.search import Refinement, Search, Verdict, shifts
from .._deadline import Deadline, current_deadline, until
from .._errors import along, discretization, phonons
from .._models.model import Model, channels_of, has_open_cutoffs
from .._options.errors import finest
from .._options.parsed import Options
from .._results import tolerance
from .._setup.chain_plan import has_band
from .._setup.chains import REACH
from .._setup.setup import Setup
from .._sweep.connect import RoundingGrows
from .._sweep.cost import cost_of
from .._sweep.settings import claim_for_runs
from .measured import (
    FINE_MESH,
    Evaluate,
    differences,
    with_fewer,
    with_half_the_shifts,
    with_phonons,
    with_truncation,
)
from .search_cuts import (
    cuts_at_gaps,
    for_derivatives,
    gap_for,
    with_floor_in_energy,
    with_half_the_states,
)
from .starts import (
    FINER,
    HIGH_ACCURACY,
    Merging,
    builder_of,
    first_settings,
    has_gap,
    length_for,
    modes_of_run,
    moves_a_table,
    start_of,
)
from .traits import TRAITS

_MIN_LAMBDA, _MAX_LAMBDA = 2.0, 20.0
_AFFORDABLE_LAMBDA = 2.5  # above this, one channel gains more from a finer mesh than from more z
_STALLED = 1.5  # an error that twice the values of z lower by less needs a finer mesh
# A finer mesh is to leave this share of the accuracy. Its error falls like this power of ln Λ.
_OF_MESH, _STEEPNESS = 0.6, 6
_BARELY_FINER = 0.9  # the power of Λ in the smallest step
_OF_FINER = 3.0  # the cost of the largest step
_TOP_LEVEL = 1e-4  # times the accuracy: the weight that a boson's highest level may have
_EVEN_PHASE = 1e-4  # a phase shift that varies less with z leaves nothing in the average
_ROUGH, _LEAST_KEEP = 8, 100  # a rough run has so many times fewer states, but at least so many
_SHARP = 0.06  # an error of the broadening, beyond which an adaptive kernel may do better
_OF_ADAPTIVE = 2.3  # its cost. Twice the values of z cost about as much, and halve that error
_OF_MAIN_RUN = 0.75  # its share of a stage's cost, beside the run with half the states
_SHORT_STEP = 1.4  # times the states, where the time left is too short for twice as many
_SINGLE_PAYS = 1.5  # predicted seconds of a run, from which it saves more than its trial costs
_OF_ROUNDING = 0.1  # the share of the accuracy that single precision may take in a trial


def _may_be_single(options: Options, call: str) -> bool:
    assert options.accuracy is not None
    rough_enough = finest(options.accuracy) >= HIGH_ACCURACY
    needs_double = options.differenced or options.order > 2 or TRAITS[call].needs_double
    return rough_enough and not ("precision" in options.given or needs_double)


class ImpuritySearch(Search):
    """Beyond `keep` and z it refines Λ, the length of the chain and the cutoffs of bosons."""

    rough_result = "has fewer states, and errors that are estimated from its one run"

    def __init__(
        self,
        evaluate: Evaluate,
        model: Model,
        options: Options,
        call: str,
        T: np.ndarray | None,
        merged: Merging | None,
    ) -> None:
        assert options.accuracy is not None
        self.evaluate, self.accuracy, self.call = evaluate, finest(options.accuracy), call
        self.traits = traits = TRAITS[call]
        self.merged = merged or (lambda builder: builder)
        self.single_holds: bool | None = None if _may_be_single(options, call) else False
        modes = self.modes = modes_of_run(model, options, merged)
        self.start = start_of(model, options, modes, merged)
        chosen = first_settings(model, options, call, modes, self.start)
        self.free, self.T, self.model = set(chosen), T, self._with_enough_phonons(model)
        options = options.changed(**chosen, chosen=tuple(chosen))
        options = options.changed(averaged=traits.averages, further=True, known={})
        options = self._reaching_T(self._with_length(options))
        chosen |= (cuts := for_derivatives(self.model, options, self.start))
        self.free, self.options = set(chosen), options.changed(**cuts, chosen=tuple(chosen))
        if "discretization" not in options.given and self._campo_is_better():
            self.options = self.options.changed(
                discretization="campo", chosen=(*chosen, "discretization")
            )
        self.may_adapt = traits.adapts and "broadening" not in options.given
        self.may_adapt &= "z" in self.free and not has_gap(model)
        self.unadapted = math.inf  # the error of the broadening before the kernel became adaptive
        self.adds_shifts = False  # then another precision would lose the runs that are known
        self.fewer_shifts: Estimate | None = None  # the stage before z was last doubled
        self.stalled: set[str] = set()  # the causes that did not fall by that
        settings = {"keep": options.keep, "z": options.z}
        super().__init__(call, settings, self.free, self.most_effort(), options.progress)

    def most_effort(self) -> float:
        return self.start.effort

    @property
    def _of_mean_sums(self) -> bool:
        return self.traits.thermal_sums and self.traits.averages

    def _with_length(self, options: Options) -> Options:
        """A chain that is long enough for every z, so that all runs can share theirs."""
        if "N" not in self.free or self.T is None:
            return options
        return options.changed(N=length_for(self.model, options, self.call, self.T))

    def _reaches_T(self, options: Options) -> bool:
        if options.N is None or self.T is None or not has_band(self.model):
            return True
        D = max(channel.bath.D for channel in channels_of(self.model))
        return bool(REACH * scale(D, options.Lambda, options.z.min(), options.N) <= self.T.min())

    def _reaching_T(self, options: Options) -> Options:
        """A chain whose length is given gets to T with a larger Λ, or with z close to 1."""
        while (
            "Lambda" in self.free and options.Lambda < _MAX_LAMBDA and not self._reaches_T(options)
        ):
            options = options.changed(Lambda=options.Lambda + 0.5)
        while "z" in self.free and options.z.size > 1 and not self._reaches_T(options):
            options = options.changed(z=shifts(options.z.size // 2))
        return options

    def _with_enough_phonons(self, model: Model) -> Model:
        if not self.traits.averages or not has_open_cutoffs(model):
            return model
        levels = phonons.needed_levels(model, self.accuracy * _TOP_LEVEL)
        return phonons.enlarged(model, levels) or model

    def _campo_is_better(self) -> bool:
        """Its phase shift is right at every z, but it is coarse at the band edge.

        In the derivative in one value of a table it errs by more than its estimate.
        """
        if not (self._of_mean_sums and has_band(self.model)) or moves_a_table(
            self.model, self.options
        ):
            return False

        def setup_with(scheme: str) -> Setup:
            return builder_of(self.model, self.options.changed(discretization=scheme)).finish(
                mixed=True
            )

        if discretization.phase_spread(setup_with("zitko")) <= _EVEN_PHASE:
            return False
        edge = discretization.edge_error(setup_with("campo"), averaged=True).max()
        return edge < self.accuracy / 2

    def _has_enough_shifts(self) -> bool:
        """Four take the oscillation out of thermodynamics, and one channel affords a finer mesh.

        One value of a table is too narrow for that.
        """
        cheap = (
            self.start.modes <= 2
            and "Lambda" in self.free
            and self.options.Lambda > _AFFORDABLE_LAMBDA
        )
        enough = self._of_mean_sums and cheap and self.options.z.size >= 4
        return enough and not moves_a_table(self.model, self.options)

    def _run(self, options: Options) -> Estimate:
        """It refuses a variable in `accuracy` that the result lacks, as soon as that is known."""
        found = self.evaluate(self.model, options)
        known = [str(name) for name in found.run]
        for name in options.accuracy if isinstance(options.accuracy, Mapping) else ():
            if name not in known:
                omitted = found.run.attrs.get("omitted", "").splitlines()
                why = [f"; this call has no {x}" for x in omitted if x.startswith(f"{name}: ")]
                raise ValueError(unknown("variable in accuracy", name, known) + "".join(why))
        return found

    def _in(self, precision: str) -> Options:
        others = [name for name in self.options.chosen if name != "precision"]
        chosen = (*others, "precision") if precision == "single" else tuple(others)
        return self.options.changed(precision=precision, chosen=chosen)

    def _single_pays(self) -> bool:
        setup = self.merged(builder_of(self.model, self.options)).finish()
        seconds = cost_of(setup, probes=2 if self.traits.over_poles else 0).on_one_core()
        return seconds > _SINGLE_PAYS and not setup.edges().any()

    def _try_single(self) -> bool:
        """Whether a small run in it meets the same run in double precision."""
        assert self.options.accuracy is not None
        # The least z sets the length of the chain, which a list for `keep` must fit.
        small = {"z": self.options.z.min(), "store": None, "known": None, "progress": False}
        single, double = (
            self._run(self._roughly(self._in(x).changed(**small))) for x in ("single", "double")
        )
        moved = replace(double, parts={"truncation": differences(double.run, single.run, 1.0)})
        moved.parts["truncation"] = {
            k: x for k, x in moved.parts["truncation"].items() if k in double.names()
        }
        moved.modes = self.modes
        return self.judge(moved, self.options.accuracy).excess < _OF_ROUNDING

    def _is_steady(self) -> bool:
        """Whether a derivative along a δΓ converges in `keep` as the others do.

        It needs cuts at wide gaps. On a fine mesh the first cuts also cool the impurity, which
        more states mend so slowly that two runs agree on a wrong value.
        """
        return cuts_at_gaps(self.options) and self.options.Lambda >= FINE_MESH

    def _roughly(self, options: Options) -> Options:
        return with_fewer(options, int(np.clip(np.max(options.keep) // _LEAST_KEEP, 1, _ROUGH)))

    def estimate(self) -> Estimate:
        """In single precision from the stage on at which that pays, for as long as it holds."""
        try:
            return self._estimate()
        except RoundingGrows:
            self.single_holds, self.options = False, self._in("double")
            return self._estimate()

    def _estimate(self) -> Estimate:
        named = isinstance(self.options.accuracy, Mapping)
        if self.rough is None and (named or self.options.time_limit is not None):
            # So that a wrong name shows early, and there is a result if the time runs out.
            with until(current_deadline()._replace(salvage=True)):
                self.rough = self._run(self._roughly(self.options))
        if self.single_holds is None and not self.adds_shifts and self._single_pays():
            self.single_holds = self._try_single()
            self.options = self._in("single" if self.single_holds else "double")
        cheap = with_half_the_states(self.options)
        fewer = self._run(cheap)
        if self.rough is None or fewer.cut > self.rough.cut:
            self.rough = fewer
        main = with_truncation(self._run(self.options), fewer, self.model, self._is_steady())
        z = self.options.z
        if (
            main.of_bath
            and z.size >= along.SETTLED
            and np.array_equal(z[1::2], shifts(z.size // 2))
        ):
            length = {"N": main.run.sizes["N"] - 1, "T_min": None}
            half = self.options.changed(z=z[1::2], store=None, **length)  # all are known
            main = with_half_the_shifts(main, self._run(half))
        main.modes = self.modes
        if has_open_cutoffs(self.model):
            return main
        return with_phonons(main, fewer, self.evaluate, self.model, cheap)

    def governed(self, estimate: Estimate) -> list[str]:
        return tolerance.governed(estimate)

    def yardstick(self, estimate: Estimate, name: str) -> np.ndarray:
        return tolerance.yardstick(estimate, name)

    def needs_states(self, estimate: Estimate) -> bool:
        return "truncation" in estimate.warnings

    def causes(self, estimate: Estimate) -> list[str]:
        return super().causes(estimate) if self.traits.averages else ["truncation"]

    def finer_mesh(self, error: float = math.inf) -> Refinement | None:
        """Just fine enough for this `error` of the mesh, as a finer one needs far more states."""
        options = self.options
        if "Lambda" not in self.free or options.Lambda <= _MIN_LAMBDA:
            return None
        needed = (_OF_MESH * self.accuracy / max(error, 1e-300)) ** (1 / _STEEPNESS)
        power = min(max(needed, FINER), _BARELY_FINER)
        Lambda = round(options.Lambda**power, 1)
        if Lambda < FINE_MESH < options.Lambda and moves_a_table(self.model, self.options):
            Lambda = FINE_MESH
        finer = self._with_length(options.changed(Lambda=Lambda))
        return Refinement({"Lambda": Lambda, "N": finer.N}, _OF_FINER * (FINER / power) ** 2)

    def _has_stalled(self, verdict: Verdict, cause: str) -> bool:
        """Whether the last step in z has left this cause of the verdict much as it was."""
        before, name = self.fewer_shifts, verdict.name
        if before is None or name not in before.names() or cause not in verdict.main_causes():
            return False
        alone = replace(before, parts={cause: before.parts.get(cause, {})})
        return verdict.causes[cause] > self.judge(alone, {name: verdict.accuracy}).error / _STALLED

    def next_step(self, verdict: Verdict) -> Refinement | None:
        """A finer mesh raises the error of the truncation, so more states come first if they do."""
        self.stalled = {
            x for x in ("discretization", "broadening") if self._has_stalled(verdict, x)
        }
        step = super().next_step(verdict)
        if step and "Lambda" in step.changes and verdict.would_do_without("truncation"):
            return super().next_step(verdict._replace(causes={"truncation": verdict.error})) or step
        return step

    def refined(self, cause: str, error: float) -> Refinement | None:
        options = self.options
        stalled = cause in self.stalled or "z" not in self.free or self._has_enough_shifts()
        if cause == "discretization" and stalled:
            return self.finer_mesh(error)
        if cause == "broadening" and len(self.stalled) == 2 and (finer := self.finer_mesh(error)):
            return finer  # the kernel has begun to resolve a ripple that no average removes
        if cause == "broadening" and self.may_adapt and error > _SHARP and options.z.size >= 4:
            return Refinement({"adaptive": True}, _OF_ADAPTIVE)
        if cause == "broadening" and error > self.unadapted / 2:
            return Refinement({"adaptive": False, "z": shifts(2 * options.z.size)}, 1.0)
        if cause == "chain" and "N" in self.free and options.N is not None:
            return Refinement({"N": options.N + 3}, 1.2)
        if cause == "phonons" and has_open_cutoffs(self.model):
            levels = {site.name: 2 * site.levels for site in phonons.bosons(self.model)}
            larger = phonons.enlarged(self.model, levels)
            return Refinement({"model": larger}, 1.5) if larger else None
        step = super().refined(cause, error)
        if step is None or "z" in step.changes:
            return step and step._replace(reuses=1.0)
        if self.affordable(step := step._replace(reuses=_OF_MAIN_RUN)) or not options.time_limit:
            return step
        # Its run with fewer states is a new one too.
        return Refinement({"keep": int(_SHORT_STEP * self.settings["keep"])}, _SHORT_STEP**2)

    def _options_after(self, step: Refinement) -> Options:
        changes = {name: x for name, x in step.changes.items() if name != "model"}
        if "keep" in changes and "cut_gap" in self.free:
            changes["cut_gap"] = gap_for(changes["keep"])
        if "keep" in changes and "keep_energy" in self.free:
            changes |= with_floor_in_energy(changes["keep"])
        return self.options.changed(**changes)

    def affordable(self, step: Refinement) -> bool:
        return self._reaches_T(self._options_after(step)) and super().affordable(step)

    def take(self, step: Refinement, verdict: Verdict) -> None:
        if step.changes.keys() & {"z", "Lambda"}:
            self.fewer_shifts = self.latest if "z" in step.changes else None
        self.unadapted = verdict.causes["broadening"] if step.changes.get("adaptive") else math.inf
        self.may_adapt &= "adaptive" not in step.changes
        self.adds_shifts = "z" in step.changes
        self.model, self.options = step.changes.get("model", self.model), self._options_after(step)
        super().take(step, verdict)

    def remedy(self, cause: str, doublings: int) -> tuple[str, float]:
        N = self.options.N
        own = {
            "chain": (f"a longer chain than N={N}" if N else "a lower T_min", 2),
            "phonons": ("a higher cutoff for the bosons", 2),
            "extrapolation": ("a T below the impurity's slowest rate", 1),
            "step": ("another step, or another method", 1),
        }
        return own[cause] if cause in own else super().remedy(cause, doublings)


def search(
    evaluate: Evaluate,
    model: Model,
    options: Options,
    call: str,
    T: np.ndarray | None,
    merged: Merging | None,
    kind: type[ImpuritySearch],
) -> Estimate:
    assert options.accuracy is not None
    with until(Deadline.after(options.time_limit)):
        state = kind(evaluate, model, options, call, T, merged)
        if options.store is not None:
            claim_for_runs(model, options, call, "with accuracy")
        best = state.run(options.accuracy)
    if state.needs_states(best) and "keep" in state.free and "accuracy" not in best.warnings:
        best.warnings["truncation"] = TruncationWarning(
            f"the measured errors meet accuracy={options.accuracy}, but some cut lies at only "
            f"{best.cut:.1f} ω_N, where they can be too small, above all those of energy scales. "
            f"A time_limit of about {10 * state.seconds:.0f} (seconds) would raise it"
            + state.stopped
        )
    return best
