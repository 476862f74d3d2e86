"""The search for an accuracy in `evolve`, which cannot reach it at late times."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from .._checks import NumericalWarning
from .._convergence.estimate import Estimate
from .._convergence.search import Refinement
from .._models.protocol import steps_of
from .._results import tolerance
from .._types import Accuracy
from .search import ImpuritySearch

_OF_REFLECTION = 0.5  # the share of the accuracy beyond which the chain's reflections end it
_OF_STEP, _LEAST_EFFORT = 4, 16  # the latter still allows twice the states, at four values of z


class TimeSearch(ImpuritySearch):
    """A smaller Λ delays the reflections. Where it can fall no more, late times are given up."""

    def most_effort(self) -> float:
        """Each step costs several runs of another call, and the search should end as soon."""
        usual = super().most_effort()
        return max(usual / (_OF_STEP * len(steps_of(self.model))), min(usual, _LEAST_EFFORT))

    def _wanted(self, estimate: Estimate) -> dict[str, float]:
        accuracy = self.options.accuracy
        assert accuracy is not None
        if isinstance(accuracy, Mapping):
            return dict(accuracy)
        return dict.fromkeys(self.governed(estimate), accuracy)

    def _relative(self, estimate: Estimate, name: str, errors: np.ndarray) -> xr.Variable:
        """Over the accuracy."""
        with np.errstate(all="ignore"):
            shares = errors / tolerance.yardstick(estimate, name) / self._wanted(estimate)[name]
        return estimate.run.variables[name].copy(data=np.nan_to_num(shares, posinf=0.0))

    def _late(self, estimate: Estimate, name: str) -> np.ndarray:
        reflected = self._relative(estimate, name, estimate.part("reflection", name))
        return (reflected.values > _OF_REFLECTION) & ("t" in reflected.dims)

    def yardstick(self, estimate: Estimate, name: str) -> np.ndarray:
        found, finer = super().yardstick(estimate, name), self.finer_mesh()
        if finer is not None and self.affordable(finer):
            return found
        return np.where(self._late(estimate, name), np.inf, found)

    def refined(self, cause: str, error: float) -> Refinement | None:
        return self.finer_mesh() if cause == "reflection" else super().refined(cause, error)

    def remedy(self, cause: str, doublings: int) -> tuple[str, float]:
        if cause == "reflection":
            return "a smaller Lambda, with more states", 4.0**doublings
        return super().remedy(cause, doublings)

    def run(self, accuracy: Accuracy) -> Estimate:
        best, missed = super().run(accuracy), dict[str, float]()
        for name in self._wanted(best).keys() & best.names():
            late = self._relative(best, name, best.total(name) * self._late(best, name)) > 1
            if late.any():
                others = [dim for dim in late.dims if dim != "t"]
                missed[name] = float(best.run.t.values[late.any(others).values].min())
        if missed:
            name = min(missed, key=missed.__getitem__)
            best.warnings["reflection"] = NumericalWarning(
                f"accuracy={accuracy} was not reached from t = {missed[name]:.3g} on, where the "
                f"Wilson chain starts to reflect what the impurity has emitted: see {name}_error. "
                f"That time grows only like 1/ln Λ, and this run has Lambda={best.run.Lambda:g}"
            )
        return best
