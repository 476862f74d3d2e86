"""What a solver reads from a result of `green`: Σ in blocks, and averages."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._checks import NumericalWarning, warn
from .._models.algebra import Operator, largest_coefficient, parities_of, words_of
from .._models.model import Model
from .._models.storage import model_from
from .._rerun import rerun
from .._types import Keywords
from ._layout import BlockLayout, Blocks
from ._operators import EQUAL, ROUNDING, cleaned

_BETWEEN_BLOCKS = 1e-6  # of the largest G: a larger element that no block holds is no rounding
_OF_FURTHER_RUN: Keywords = {
    **{"omega": [], "matsubara": 0, "self_energy": False, "matrix": False, "orbital": None},
    **{"correlators": [], "wrt": [], "along": None, "accuracy": None, "errors": False},
}


class Average(NamedTuple):
    value: complex
    error: float


@dataclass(frozen=True, eq=False)
class ImpuritySolution:
    """`stand_ins` has for each orbital the one whose Σ it takes.

    xnrg's Σ leaves out the terms for single particles, and TRIQS's has those of h_int: `static`.
    """

    layout: BlockLayout
    result: xr.Dataset
    stand_ins: list[int]
    static: np.ndarray
    further: list[tuple[Operator, Average]] = field(default_factory=list)

    def _matrices(self, stem: str, suffix: str) -> np.ndarray:
        """[frequency, mode, mode]."""
        if (name := f"{stem}_matrix{suffix}") in self.result:
            rows = self.result.row.values.tolist()
            order = np.array([rows.index(str(mode)) for mode in self.layout.modes])
            return np.moveaxis(self.result.variables[name].values[order[:, None], order], -1, 0)
        values, solved = self.result.variables[stem + suffix].values, sorted(set(self.stand_ins))
        own = values.reshape(len(solved), -1, values.shape[-1])
        diagonal = own[[solved.index(x) for x in self.stand_ins]].reshape(-1, values.shape[-1])
        return diagonal.T[:, :, None] * np.eye(len(diagonal))

    def Sigma(self, suffix: str = "") -> Blocks:
        """On the real axis, or with the suffix "_matsubara"."""
        return self.layout.split(self._matrices("Sigma", suffix) + self.static)

    def error_of_Sigma(self, suffix: str = "") -> Blocks:
        return self.layout.split(self._matrices("Sigma", f"{suffix}_error"))

    def check(self) -> None:
        if not np.isfinite(self._matrices("Sigma", "")).all():
            reason = self.result.attrs.get("omitted") or "a value of z has failed"
            raise ValueError(f"the run gave no self-energy, and the solver is unchanged: {reason}")
        G = np.abs(self._matrices("G", "_matsubara")[0])
        if G[self.layout.between_blocks].max(initial=0.0) > _BETWEEN_BLOCKS * G.max():
            warn(
                "h_int gives G elements between the blocks of gf_struct. G_w and G_iw follow from "
                "the blocks of Σ alone, and so are wrong: make those one block",
                NumericalWarning,
            )

    @cached_property
    def model(self) -> Model:
        return model_from(json.loads(self.result.attrs["model"]))

    def _measured(self) -> list[tuple[Operator, Average]]:
        operators, run = self.model.operators, self.result
        own = zip(
            run.observable.values, run.expectation.values, run.expectation_error.values, strict=True
        )
        return [(Operator() + 1, Average(1.0, 0.0)), *self.further] + [
            (operators[name], Average(value, error)) for name, value, error in own
        ]

    def _combined(self, operator: Operator) -> Average | None:
        """If it is a combination of the operators that were measured."""
        known = self._measured()
        columns = [words_of(x) for x in (operator, *(x for x, _ in known))]
        words = list({word: None for column in columns for word in column})
        wanted, *others = np.array([[x.get(word, 0j) for word in words] for x in columns])
        factors = np.linalg.lstsq(np.transpose(others), wanted)[0]
        if np.abs(factors @ others - wanted).max() > EQUAL * largest_coefficient(operator):
            return None
        values, errors = np.transpose([x for _, x in known])
        return Average(complex(factors @ values), float(np.abs(factors) @ errors.real))

    def average(self, operator: Operator) -> Average:
        """What is not known yet takes a further run, with the same settings."""
        words = words_of(operator).items()
        even = Operator({k: x for k, x in words if parities_of(Operator({k: x})) == {0}})
        if (found := self._combined(even)) is None:
            parts = [(even + even.dag) / 2, (even - even.dag) / 2j]
            parts = [
                x
                for x in (cleaned(x, ROUNDING * largest_coefficient(even)) for x in parts)
                if words_of(x)
            ]
            named = {f"part{i}": x for i, x in enumerate(parts)}
            run = rerun(self.result, observe=named, **_OF_FURTHER_RUN)
            own = map(Average, run.expectation.values, run.expectation_error.values)
            self.further.extend(zip(parts, own, strict=True))
            found = self._combined(even)
        assert found is not None
        return found
