"""From the poles of `green`, binned with a gap, to a continuum and to a list of subgap poles."""

from dataclasses import dataclass

import numpy as np

from ..._models.baths import gap_terms
from ..._models.model import terms_of
from ..._observables.broadening import Kernel
from ..._observables.gap_bins import continuum_of, poles_of
from ..._observables.probes import Measurement
from ..._observables.self_energy import BOTH, LEFT, RIGHT, product, reciprocal
from ..._setup.setup import Setup
from ..._types import Arrays

MOST_POLES = 8
MOVING_EDGE = "the edge of the continuum moves with the gap"
_FAINT = 1e-3  # of the heaviest pole within the gap; fainter ones are not listed


def moves_a_gap(setup: Setup) -> np.ndarray:
    """[jet]. The bins stay in place, and an edge that moves through them has no derivative."""
    return np.isin(["", *setup.wrt], [gap for gap, _ in gap_terms(terms_of(setup.model))])


@dataclass
class GappedPoles:
    """At one temperature. `continuum` is averaged over z, and `inner` is [point, z, jet, ...]."""

    edges: np.ndarray  # of each point
    continuum: np.ndarray
    inner: np.ndarray

    def retarded(
        self, kernel: Kernel, measurement: Measurement, omega: np.ndarray, found: np.ndarray
    ) -> None:
        """Put the fermions' correlators into `found[order, point, jet, correlator, omega]`."""
        odd, rows = measurement.odd, measurement.rows
        # Σ's probes are there only for the sake of a grid's points without a gap.
        of_sigma = [row for name in (LEFT, RIGHT, BOTH) for row in rows.get(name, [])]
        leading = ~np.isin(np.flatnonzero(odd), of_sigma)
        for gap in np.unique(self.edges[self.edges > 0]).tolist():
            points = np.flatnonzero(self.edges == gap)
            values = continuum_of(kernel, self.continuum[points][:, :, odd], gap, omega)
            for i, point in enumerate(points):
                inner = self.inner[point].mean(axis=0)[:, odd]
                found[:, point][:, :, odd] = values[:, i] + poles_of(inner, leading, gap, omega)

    def listed(self, rows: list[int]) -> Arrays:
        """Jets [point, jet, spin, ...] for the correlators `rows`, which are each spin's G."""
        inner = self.inner[:, :, :, rows].real
        shape = (len(inner), inner.shape[2], len(rows), MOST_POLES)
        weight, moment = np.full(shape, np.nan), np.full(shape, np.nan)
        mean = inner.mean(axis=1)
        for point, spin in np.ndindex(len(inner), len(rows)):
            for k, bins in enumerate(_clusters(inner[point, :, 0, spin, 0])):
                total = mean[point, :, spin][..., bins].sum(axis=-1)
                weight[point, :, spin, k], moment[point, :, spin, k] = total.T
        position = product(moment, reciprocal(weight)) * self.edges[:, None, None, None]
        total = mean[..., 0, :].sum(axis=-1)
        return {"subgap_position": position, "subgap_weight": weight, "subgap_total": total}


def _clusters(weights: np.ndarray) -> list[np.ndarray]:
    """From weights [z, bin], the bins of each pole, which lies a little apart at each z."""
    floor = max(_FAINT * weights.max(), 1e-12)
    heavy = [np.argsort(-row)[: min(np.count_nonzero(row > floor), MOST_POLES)] for row in weights]
    if not (count := max(map(len, heavy))):
        return []
    bins = np.unique(np.concatenate(heavy))
    widest = np.sort(np.argsort(-np.diff(bins), kind="stable")[: count - 1])
    # Thermal quasiparticles shift a pole a little, into the bins beside it.
    return np.split(bins, widest[np.diff(bins)[widest] > 2] + 1)
