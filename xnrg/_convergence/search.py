"""`accuracy=`: refine the settings of any calculation, until its errors are small enough."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._checks import RUN_FAILURES, NumericalWarning, unknown
from .._deadline import OutOfTime, current_deadline
from .._progress import progress_bar
from .._types import Accuracy, Keywords, Progress
from .estimate import Estimate

_MAX_SHIFTS = 64
_GAIN = 3  # by which an error falls, about, when the setting behind it is doubled
_OF_STATES, _OF_SHIFTS = 4.0, 2.0  # the cost of twice the states, and of twice the values of z
_LONG_STEP = 2.5  # times the states, in a last step for which twice as many would be too few
_FIRST_STAGE = 30  # the time of a first stage, about, over that of a start which ran out of time


def shifts(count: int) -> np.ndarray:
    """Evenly spaced values of z, so that twice as many include these."""
    return np.arange(1, count + 1) / count


def _relative(errors: np.ndarray, yardstick: np.ndarray) -> np.ndarray:
    """As a flat array, in which the two parts of a complex number count apart. NaN is 0."""
    with np.errstate(all="ignore"):
        parts = [errors.real / yardstick.real, errors.imag / yardstick.imag]
    return np.nan_to_num(parts[: 2 if np.iscomplexobj(errors) else 1], posinf=0.0).ravel()


class Verdict(NamedTuple):
    """The number that is furthest from its accuracy: its relative error, and each cause's part."""

    name: str
    error: float
    accuracy: float
    causes: dict[str, float]

    @property
    def excess(self) -> float:
        return self.error / self.accuracy

    def would_do_without(self, cause: str) -> bool:
        """Whether one step against this cause would meet the accuracy."""
        return self.error - self.causes.get(cause, 0.0) * (1 - 1 / _GAIN) < self.accuracy

    def main_causes(self) -> list[str]:
        """The largest first. A cause that is a small part of the error is not worth its cost."""
        ranked = sorted(self.causes, key=self.causes.__getitem__, reverse=True)
        return [cause for cause in ranked if self.causes[cause] >= self.error / len(ranked) / 2]


class Refinement(NamedTuple):
    changes: Keywords
    cost: float  # over that of the present settings
    reuses: float = 0.0  # the share of their cost that is for runs among its own


class Search(ABC):
    """A subclass says how to `estimate` the results, and what their errors are relative to.

    `settings` holds `keep`, `z` and whatever else the subclass refines; `free` names those that
    the user left open. Without a time limit, the search ends at `effort` times the work of one z
    at the first `keep`. `rough` is the result in case the first stage does not finish.
    """

    rough: Estimate | None = None
    rough_result = "has errors that are estimated from its one run"
    remark = ""  # for the warning of a missed accuracy

    def __init__(
        self, title: str, settings: Keywords, free: set[str], effort: float, progress: Progress
    ) -> None:
        self.title, self.settings, self.free = title, settings, free
        self.effort, self.first_keep, self.progress = effort, np.max(settings["keep"]), progress
        self.latest: Estimate | None = None  # at the present settings
        self.began, self.seconds = time.monotonic(), 0.0  # the latter for the present settings
        self.reused = 0.0  # the part of those that the next stage need not spend again
        self.stopped = ""  # why a later stage did not finish

    @abstractmethod
    def estimate(self) -> Estimate:
        """The results at the present settings, with errors that further runs have measured."""

    @abstractmethod
    def governed(self, estimate: Estimate) -> list[str]:
        """The variables that an accuracy applies to if it names none."""

    @abstractmethod
    def yardstick(self, estimate: Estimate, name: str) -> np.ndarray:
        """What the errors of a variable are relative to."""

    @abstractmethod
    def needs_states(self, estimate: Estimate) -> bool:
        """Whether it is unsound, whatever its errors say."""

    def causes(self, estimate: Estimate) -> list[str]:
        """Those that count against the accuracy."""
        return list(estimate.parts)

    def refined(self, cause: str, error: float) -> Refinement | None:
        """The next settings against one cause, which has this relative error.

        Truncation makes a self-consistent map jump, so more states also cure a stalled residual.
        """
        count = np.size(self.settings["z"])
        if cause in ("truncation", "convergence") and "keep" in self.free:
            return Refinement({"keep": 2 * self.settings["keep"]}, _OF_STATES)
        if cause in ("discretization", "broadening") and "z" in self.free and count < _MAX_SHIFTS:
            return Refinement({"z": shifts(2 * count)}, _OF_SHIFTS)
        return None

    def affordable(self, step: Refinement) -> bool:
        if math.isfinite(left := current_deadline().left):
            return self.seconds * (step.cost - step.reuses) < left
        settings = self.settings | step.changes
        return (
            np.size(settings["z"]) * (np.max(settings["keep"]) / self.first_keep) ** 2
            <= self.effort
        )

    def next_step(self, verdict: Verdict) -> Refinement | None:
        """Against the largest cause that has an affordable one."""
        for cause in verdict.main_causes():
            if (step := self.refined(cause, verdict.causes[cause])) and self.affordable(step):
                alone = verdict.error - verdict.causes[cause] < verdict.accuracy
                short = alone and not verdict.would_do_without(cause)
                return self._longer_if_last(step) if short else step
        return None

    def _longer_if_last(self, step: Refinement) -> Refinement:
        """For a step that will fall short: one and a half of it may fit the time, if two do not."""
        if self.seconds * (step.cost**2 - step.reuses) < current_deadline().left:
            return step
        keep, count, longer = self.settings["keep"], np.size(self.settings["z"]), step
        if step.changes.keys() == {"z"} and 3 * count <= _MAX_SHIFTS:
            longer = Refinement({"z": shifts(3 * count)}, 3.0, step.reuses)
        elif step.changes.keys() == {"keep"}:
            longer = Refinement({"keep": int(_LONG_STEP * keep)}, _LONG_STEP**2)
        return longer if self.affordable(longer) else step

    def take(self, step: Refinement, verdict: Verdict) -> None:
        self.settings, self.reused = self.settings | step.changes, self.seconds * step.reuses

    def remedy(self, cause: str, doublings: int) -> tuple[str, float]:
        """What would meet the accuracy, and its cost over that of the present settings."""
        keep = int(np.max(self.settings["keep"])) * 2**doublings
        values = f"about {np.size(self.settings['z']) * 2**doublings} values of z"
        return {
            "truncation": (f"about keep={keep}", _OF_STATES**doublings),
            "convergence": (f"a smaller tolerance, or about keep={keep}", _OF_STATES**doublings),
            "discretization": (f"{values}, or a smaller Lambda", _OF_SHIFTS**doublings),
            "broadening": (f"{values} and less broadening", _OF_SHIFTS**doublings),
        }[cause]

    def _advice(self, verdict: Verdict) -> str:
        cause = max(verdict.causes, key=verdict.causes.__getitem__, default="truncation")
        remedy, growth = self.remedy(
            cause, max(math.ceil(math.log(max(verdict.excess, 1), _GAIN)), 1)
        )
        return (
            f"accuracy={verdict.accuracy:g} was not reached: {verdict.name} may be off by "
            f"{verdict.error:.2g} of its value, mostly from the {cause}{self.remark}. It would "
            f"take {remedy}, and about time_limit={self.seconds * growth * 2:.0f} (seconds)"
        )

    def judge(self, estimate: Estimate, accuracy: Accuracy) -> Verdict:
        """Which number is furthest from its accuracy."""
        if not isinstance(accuracy, Mapping):
            accuracy = dict.fromkeys(self.governed(estimate), accuracy)
        worst, causes = Verdict("", 0.0, 1.0, {}), self.causes(estimate)
        for name, wanted in accuracy.items():
            if name not in estimate.names():
                if self.needs_states(estimate):  # a loop that has not converged has no derivatives
                    continue
                raise ValueError(unknown("variable in accuracy", name, estimate.names()))
            yardstick = self.yardstick(estimate, name)
            parts = np.array([_relative(estimate.part(cause, name), yardstick) for cause in causes])
            if parts.size and (total := parts.sum(axis=0)).max() / wanted > worst.excess:
                shares = dict(zip(causes, parts[:, total.argmax()].tolist(), strict=True))
                worst = Verdict(name, float(total.max()), wanted, shares)
        return worst

    def _stage(self) -> Estimate:
        started = time.monotonic() if self.latest else self.began
        self.latest = self.estimate()
        self.seconds = max(self.seconds, self.reused + time.monotonic() - started)
        return self.latest

    def _without_a_stage(self, accuracy: Accuracy, error: Exception) -> Estimate:
        if self.rough is None:
            raise error
        needed = max(1, _FIRST_STAGE * (time.monotonic() - self.began))
        late = f". It would take about time_limit={needed:.0f} (seconds)"
        self.rough.warnings["accuracy"] = NumericalWarning(
            f"accuracy={accuracy} was not reached: the first stage did not finish ({error}), so "
            f"this result {self.rough_result}{late if isinstance(error, OutOfTime) else ''}"
        )
        return self.rough

    def run(self, accuracy: Accuracy) -> Estimate:
        """The best result, with a warning if it misses. A later call goes on from this one."""
        with progress_bar(self.progress, desc=f"{self.title} to {accuracy}", unit="stage") as bar:
            try:
                best = latest = self.latest or self._stage()
            except (OutOfTime, *RUN_FAILURES) as error:
                return self._without_a_stage(accuracy, error)
            least, advice = math.inf, ""
            while True:
                verdict, keep = self.judge(latest, accuracy), np.max(self.settings["keep"])
                bar.set_postfix(error=f"{verdict.error:.2g}", keep=keep, refresh=False)
                bar.update()
                unsound = self.needs_states(latest) and "keep" in self.free
                if verdict.excess <= 1 and not unsound:
                    return latest
                if verdict.excess < least or self.needs_states(best):
                    best, least, advice = latest, verdict.excess, self._advice(verdict)
                if unsound:
                    verdict = verdict._replace(causes={"truncation": verdict.error})
                if (step := self.next_step(verdict)) is None:
                    break
                self.take(step, verdict)
                try:
                    latest = self._stage()
                except (OutOfTime, *RUN_FAILURES) as error:
                    self.stopped = f". The next stage did not finish: {error}"
                    break
        if least > 1:
            best.warnings["accuracy"] = NumericalWarning(advice + self.stopped)
        return best
