"""The differential conductance of a weakly coupled tip."""

from functools import cached_property

import numpy as np
import xarray as xr

from ..._observables.broadening import Kernel
from ..._observables.gap_bins import INNER
from ..._setup.setup import Setup
from ..._types import Arrays
from ..quantity import Scales, register_quantity
from ..spectral.base import Conditions, Spectral, omit
from ..spectral.gapped import MOVING_EDGE, moves_a_gap
from .broadened import Broadened
from .readout import ByCause
from .windows import Tip


@register_quantity
class DifferentialConductance(Spectral):
    name, long_name = "dI_dV", "differential conductance, as a spectral function of the tip"

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        """As a measured curve is read against its own height."""
        return abs(values).max("bias")

    def derivative_floor(self, scales: Scales, variable: str) -> xr.Variable:
        largest = abs(scales.run.variables[variable]).max("bias")
        return largest + super().derivative_floor(scales, variable)


class ThroughTip(Broadened):
    """Each row is the spectrum of one tip's operator."""

    name, dims = "dI_dV", ("tip", "bias")

    def __init__(
        self, rows: list[int], tip: Tip, kernel: Kernel, bias: np.ndarray, setup: Setup
    ) -> None:
        super().__init__(rows, kernel, bias)
        self.tip, self.edges = tip, setup.mean_over_z(setup.edges())
        self.moves_edge = (self.edges > 0)[:, None] & moves_a_gap(setup)

    def _tables(self, kernel: Kernel) -> np.ndarray:
        """[order, edge, bias]."""
        return kernel.tables(lambda x: self.tip.window(x, self.nearby)).mT

    @cached_property
    def tables(self) -> np.ndarray:
        return self._tables(self.kernel)

    @cached_property
    def tables_by_speed(self) -> list[np.ndarray]:
        return [self._tables(kernel) for kernel in self.kernel.by_speed()]

    def _with_gap(self, poles: Arrays, gap: float) -> np.ndarray:
        """The continuum is broadened in ξ = ±√(ω² - gap²), and the poles within the gap stay."""

        def beyond(xi: np.ndarray) -> np.ndarray:
            # Nodes closer to the edge than this would be lost in its rounding.
            nodes, place = np.unique(np.hypot(xi, gap).round(6 - int(np.log10(gap))), False, True)
            above = self.tip.window(nodes, self.nearby)[:, place]
            below = self.tip.window(-nodes[::-1], self.nearby)[:, ::-1][:, place]
            return above * (1 + np.sign(xi)) / 2 + below * (1 - np.sign(xi)) / 2

        own, bounds = self.edges == gap, np.arange(-INNER, INNER + 1) / INNER
        continuum = poles["continuum"][own][:, :, self.rows].real
        weight, moment = np.moveaxis(poles["inner"][own][:, :, self.rows].real, -2, 0)
        upper, window = (
            INNER * (moment - bounds[:-1] * weight),
            self.tip.window(gap * bounds, self.nearby),
        )
        inner = (weight - upper) @ window.T[:-1] + upper @ window.T[1:]
        return continuum @ self.kernel.tables(beyond).mT[:, None, None] + inner

    def by_order(self, poles: Arrays) -> np.ndarray:
        if "by_speed" in poles:
            weights = np.moveaxis(poles["by_speed"][:, :, self.rows].real, -2, 0)
            each = zip(weights, self.tables_by_speed, strict=True)
            found = np.sum([x @ tables[:, None, None] for x, tables in each], axis=0)
        else:
            found = poles["weights"][:, :, self.rows].real @ self.tables[:, None, None]
        for gap in np.unique(self.edges[self.edges > 0]).tolist():
            found[:, self.edges == gap] = self._with_gap(poles, gap)
        return found

    def errors(self, poles: Arrays, conditions: Conditions) -> ByCause:
        """A level within a gap errs by a share of the gap, which may be more than its width."""
        found, c = super().errors(poles, conditions), conditions
        if not self.edges.any():
            return found
        within = poles | {k: 0 * poles[k] for k in ("weights", "continuum")}
        heights = np.abs(self.sums(within))
        width = min(c.T, self.tip.dynes or c.T)
        for cause, share in (("truncation", c.truncation), ("discretization", c.scale + c.ripple)):
            moved = np.minimum(share * self.edges / width, 1.0)
            found[cause][self.name] = found[cause][self.name] + (heights.T * moved).T
        return found

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        return cotangent @ self.tables[0, :, : len(self.asked)].T

    def combined(self, sums: np.ndarray, direct: np.ndarray) -> np.ndarray:
        if not self.edges.any():
            return sums
        where = self.moves_edge[:, : sums.shape[1]]
        return omit(self.omitted, f"d_{self.name}", sums, where, MOVING_EDGE)
