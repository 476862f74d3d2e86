"""`accuracy=`: choose the settings, and refine them until the estimates meet it."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from .._baths.chain import scale
from .._checks import RUN_FAILURES, NumericalWarning, TruncationWarning
from .._deadline import Deadline, OutOfTime, current_deadline, until
from .._errors import discretization, phonons
from .._models.model import Model, channels_of, has_open_cutoffs
from .._models.sites import spins_of
from .._options.parsed import Options
from .._results.estimate import Estimate, Evaluate
from .._results.tolerance import governed, relative, yardstick
from .._setup.builder import SetupBuilder
from .._setup.chains import REACH, reaching
from .._setup.setup import Setup
from .._sweep.progress import progress_bar
from .._sweep.settings import claim_for_search
from .._types import Keywords
from .measured import has_band, with_fewer, with_phonons, with_truncation

_MAX_SHIFTS, _MIN_LAMBDA = 64, 2.0
_ROUGH, _LEAST_KEEP = 8, 100  # a rough run has so many times fewer states, but at least so many


@dataclass(frozen=True)
class Start:
    """Where the search begins for up to so many `modes`, which are channels times spins.

    Without a `time_limit` it ends at `effort` times the work of one z at the first `keep`.
    """

    modes: float
    Lambda: float
    keep: int
    shifts: int
    effort: float


# A large Λ costs values of z, and a small one states. States are dearer, the more so the more
# channels there are. Spectra of one channel, and high accuracy, take a Λ that is a quarter smaller.
_STARTS = (
    Start(2, 4.0, 800, 4, 256),
    Start(3, 5.0, 1500, 4, 256),
    Start(4, 6.0, 4000, 2, 32),
    Start(math.inf, 9.0, 8000, 2, 32),
)


def _shifts(count: int) -> np.ndarray:
    """Evenly spaced, so that twice as many include these."""
    return np.arange(1, count + 1) / count


def _rotates(model: Model, options: Options) -> bool:
    """Whether a symmetry mixes the channels, which interleaving would break.

    That would cost more than it saves, and would move a run off a critical point.
    """
    setup = SetupBuilder(model, options.changed(interleave=False), tables=True).finish(field=False)
    return any(generator.mixes_channels for generator in setup.generators)


@dataclass
class Verdict:
    """The number that is furthest from the accuracy: its relative error, and each cause's share."""

    name: str
    error: float
    causes: dict[str, float]


def judge(estimate: Estimate, causes: list[str]) -> Verdict:
    worst = Verdict("", 0.0, {})
    for name in governed(estimate):
        yard = yardstick(estimate, name)
        parts = np.array([relative(estimate.part(c, name), yard).ravel() for c in causes])
        if parts.size and (total := parts.sum(axis=0)).max() > worst.error:
            shares = dict(zip(causes, parts[:, total.argmax()].tolist(), strict=True))
            worst = Verdict(name, float(total.max()), shares)
    return worst


class Search:
    """`free` names the settings that the user left open."""

    def __init__(
        self, evaluate: Evaluate, model: Model, options: Options, call: str, T: np.ndarray | None
    ) -> None:
        assert options.accuracy is not None
        self.evaluate, self.accuracy, self.call = evaluate, options.accuracy, call
        modes = self.modes = sum(len(spins_of(channel)) for channel in channels_of(model))
        self.start = next(start for start in _STARTS if modes <= start.modes)
        if phonons.bosons(model):
            self.start = replace(self.start, keep=4 * self.start.keep, effort=self.start.effort / 4)
        settings: Keywords = {"keep": self.start.keep}
        if call != "solve":
            settings["interleave"] = modes > 4 and not (modes <= 6 and _rotates(model, options))
            if has_band(model):
                reasons = [call == "green" and modes <= 2, self.accuracy < 0.003]
                Lambda = self.start.Lambda * 0.75 ** reasons.count(True)
                settings |= {"Lambda": Lambda, "z": _shifts(self.start.shifts), "N": None}
        given = options.given | ({"N"} if options.T_min is not None else set())
        settings = {name: value for name, value in settings.items() if name not in given}
        self.free = set(settings)
        options = options.changed(**settings, chosen=tuple(settings))
        self.model, self.T = self._with_enough_phonons(model), T
        options = options.changed(averaged=call != "solve", further=True, known={})
        self.options = self._reaching_T(self._with_length(options))
        self.rough: Estimate | None = None  # the best run so far of the first stage
        if call == "thermal" and "discretization" not in given and self._campo_is_better():
            chosen = (*options.chosen, "discretization")
            self.options = self.options.changed(discretization="campo", chosen=chosen)
        self.left = math.inf  # the discretization's error before z was last doubled

    def _with_length(self, options: Options) -> Options:
        """A chain that is long enough for every z, so that all runs can share theirs."""
        if "N" not in self.free or self.T is None:
            return options
        D = max(channel.bath.D for channel in channels_of(self.model))
        N = reaching(D, options.changed(z=np.zeros(1)), float(np.min(self.T)) / 20)
        return options.changed(N=N)

    def _reaches_T(self, options: Options) -> bool:
        if options.N is None or self.T is None or not has_band(self.model):
            return True
        D = max(channel.bath.D for channel in channels_of(self.model))
        return bool(REACH * scale(D, options.Lambda, options.z.min(), options.N) <= self.T.min())

    def _reaching_T(self, options: Options) -> Options:
        """A chain whose length is given gets to T with a larger Λ, or with z close to 1."""
        while "Lambda" in self.free and options.Lambda < 20 and not self._reaches_T(options):
            options = options.changed(Lambda=options.Lambda + 0.5)
        while "z" in self.free and options.z.size > 1 and not self._reaches_T(options):
            options = options.changed(z=_shifts(options.z.size // 2))
        return options

    def _with_enough_phonons(self, model: Model) -> Model:
        if self.call == "solve" or not has_open_cutoffs(model):
            return model
        levels = phonons.needed_levels(model, self.accuracy * 1e-4)
        return phonons.enlarged(model, levels) or model

    def _moves_a_table(self) -> bool:
        return bool(SetupBuilder(self.model, self.options, tables=True).tables)

    def _campo_is_better(self) -> bool:
        """Its phase shift is right at every z, but it is coarse at the band edge.

        In the derivative in one value of a table it errs by more than its estimate.
        """
        if not has_band(self.model) or self._moves_a_table():
            return False

        def setup_with(scheme: str) -> Setup:
            return SetupBuilder(self.model, self.options.changed(discretization=scheme)).finish(
                mixed=True
            )

        if discretization.phase_spread(setup_with("zitko")) <= 1e-4:
            return False
        edge = discretization.scale_error(setup_with("campo"), averaged=True).max()
        return edge < self.accuracy / 2

    def _has_enough_shifts(self) -> bool:
        """Four take the oscillation out of thermodynamics, and one channel affords a finer mesh.

        One value of a table is too narrow for that.
        """
        cheap = self.start.modes <= 2 and "Lambda" in self.free and self.options.Lambda > 2.5
        enough = self.call == "thermal" and cheap and self.options.z.size >= 4
        return enough and not self._moves_a_table()

    def run_roughly(self) -> None:
        """So that there is a result if the time runs out in the first stage."""
        ratio = int(np.clip(np.max(self.options.keep) // _LEAST_KEEP, 1, _ROUGH))
        with until(current_deadline()._replace(salvage=True)):
            self.rough = self.evaluate(self.model, with_fewer(self.options, ratio))

    def estimate(self) -> Estimate:
        cheap = with_fewer(self.options, 2)
        fewer = self.evaluate(self.model, cheap)
        if self.rough is None or fewer.cut > self.rough.cut:
            self.rough = fewer
        main = with_truncation(self.evaluate(self.model, self.options), fewer, self.model)
        main.modes = self.modes
        if has_open_cutoffs(self.model):
            return main
        return with_phonons(main, fewer, self.evaluate, self.model, cheap)

    def refined(self, cause: str, error: float) -> tuple[Model, Options, float] | None:
        """The next settings against one cause, and their cost over that of the present ones."""
        model, options = self.model, self.options
        if cause == "truncation" and "keep" in self.free:
            return model, options.changed(keep=2 * options.keep), 4.0
        stalled = error > self.left / 1.5 or "z" not in self.free or self._has_enough_shifts()
        if cause == "discretization" and stalled:
            if "Lambda" in self.free and options.Lambda > _MIN_LAMBDA:
                Lambda = round(options.Lambda**0.75, 1)
                return model, self._with_length(options.changed(Lambda=Lambda)), 3.0
        elif cause in ("discretization", "broadening") and "z" in self.free:
            if options.z.size < _MAX_SHIFTS:
                return model, options.changed(z=_shifts(2 * options.z.size)), 2.0
        elif cause == "chain" and "N" in self.free and options.N is not None:
            return model, options.changed(N=options.N + 3), 1.2
        elif cause == "phonons" and has_open_cutoffs(model):
            levels = {site.name: 2 * site.levels for site in phonons.bosons(model)}
            if larger := phonons.enlarged(model, levels):
                return larger, options, 1.5
        return None

    def affordable(self, options: Options, seconds: float) -> bool:
        if not self._reaches_T(options):
            return False
        if options.time_limit is not None:
            return seconds < current_deadline().left
        keep = np.max(options.keep) / self.start.keep if "keep" in self.free else 1.0
        return options.z.size * keep**2 <= self.start.effort

    def advice(self, verdict: Verdict, seconds: float) -> str:
        """What it would take to meet the accuracy."""
        options, cause = (
            self.options,
            max(verdict.causes, key=verdict.causes.__getitem__, default="truncation"),
        )
        doublings = math.ceil(math.log(max(verdict.error / self.accuracy, 1.1), 3))
        keep, shifts = int(np.max(options.keep)) * 2**doublings, options.z.size * 2**doublings
        remedy, growth = {
            "truncation": (f"about keep={keep}", 4**doublings),
            "discretization": (f"about {shifts} values of z, or a smaller Lambda", 2**doublings),
            "broadening": (f"about {shifts} values of z and less broadening", 2**doublings),
            "chain": (f"a longer chain than N={options.N}" if options.N else "a lower T_min", 2),
            "phonons": ("a higher cutoff for the bosons", 2),
            "step": ("another step, or another method", 1),
        }[cause]
        return (
            f"accuracy={self.accuracy:g} was not reached: {verdict.name} may be off by "
            f"{verdict.error:.2g} of its value, mostly from the {cause}. It would take {remedy}, "
            f"and about time_limit={seconds * growth * 2:.0f} (seconds)"
        )


def _first_stage_failed(state: Search, error: Exception, seconds: float) -> Estimate:
    if state.rough is None:
        raise error
    late = f". It would take about time_limit={max(1, 30 * seconds):.0f} (seconds)"
    state.rough.warnings["accuracy"] = NumericalWarning(
        f"accuracy={state.accuracy:g} was not reached: the first stage did not finish ({error}), "
        "so this result has fewer states, and errors that are estimated from its one run"
        + (late if isinstance(error, OutOfTime) else "")
    )
    return state.rough


def search(
    evaluate: Evaluate, model: Model, options: Options, call: str, T: np.ndarray | None
) -> Estimate:
    with until(Deadline.after(options.time_limit)):
        state = Search(evaluate, model, options, call, T)
        if options.store is not None:
            claim_for_search(model, options, call)
        return _refined(state)


def _refined(state: Search) -> Estimate:
    options, call, began, stopped = state.options, state.call, time.monotonic(), ""
    with progress_bar(options.progress, desc=f"{call} to {state.accuracy:g}", unit="stage") as bar:
        try:
            if options.time_limit is not None:
                state.run_roughly()
            latest = state.estimate()
        except (OutOfTime, *RUN_FAILURES) as error:
            return _first_stage_failed(state, error, time.monotonic() - began)
        best, least = latest, math.inf
        seconds = time.monotonic() - began
        while True:
            causes = ["truncation"] if call == "solve" else list(latest.parts)
            verdict = judge(latest, causes)
            bar.set_postfix(
                error=f"{verdict.error:.2g}", keep=np.max(state.options.keep), refresh=False
            )
            bar.update()
            too_low = "truncation" in latest.warnings and "keep" in state.free
            if verdict.error <= state.accuracy and not too_low:
                return latest
            if verdict.error < least or "truncation" in best.warnings:
                best, least, advice = latest, verdict.error, state.advice(verdict, seconds)
            if too_low:
                verdict = replace(verdict, causes={"truncation": verdict.error})
            # A cause that is a small part of the error is not worth its cost.
            ranked = sorted(verdict.causes, key=verdict.causes.__getitem__, reverse=True)
            main_causes = [
                c for c in ranked if verdict.causes[c] >= verdict.error / len(ranked) / 2
            ]
            steps = filter(None, (state.refined(c, verdict.causes[c]) for c in main_causes))
            step = next((x for x in steps if state.affordable(x[1], seconds * x[2])), None)
            if step is None:
                break
            started = time.monotonic()
            if step[1].z.size > state.options.z.size:
                of_mesh = main_causes[0] == "discretization"
                state.left = verdict.causes["discretization"] if of_mesh else math.inf
            elif step[1].Lambda != state.options.Lambda:
                state.left = math.inf
            state.model, state.options, _ = step
            try:
                latest = state.estimate()
            except (OutOfTime, *RUN_FAILURES) as error:
                stopped = f". The next stage did not finish: {error}"
                break
            seconds = max(seconds, time.monotonic() - started)
    if least > state.accuracy:
        best.warnings["accuracy"] = NumericalWarning(advice + stopped)
    elif "truncation" in best.warnings and "keep" in state.free:
        best.warnings["truncation"] = TruncationWarning(
            f"the measured errors meet accuracy={state.accuracy:g}, but some cut lies at only "
            f"{best.cut:.1f} ω_N, where they can be too small, above all those of energy scales. "
            f"A time_limit of about {10 * seconds:.0f} (seconds) would raise it{stopped}"
        )
    return best
