"""From weights on the variables of `green` to weights on its binned poles.

`Spectra.assemble` takes tangents, and each of its results depends on few inputs: those at its own
frequency, and some that all share. So a few unit tangents give its whole Jacobian.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._observables.broadening import Kernel
from ..._types import Arrays
from .base import needs_of
from .spectra import Linear, Spectra, Variables, rungs

_AXES = {"broadened": "omega", "matsubara": "n", "weights": "pole"}  # along which they act alone
_LADDER = {"G_ladder", "Sigma_ladder", "G_diagonal_ladder", "Sigma_diagonal_ladder"}
_JETS = 64  # at a time


def weighted_tangents(
    variables: Variables, weights: Arrays, axis: str | None
) -> np.ndarray | float:
    """Re Σ conj(weights) · tangents as [point, jet], and then `axis` if there is one."""
    total: np.ndarray | float = 0.0
    for name, weight in weights.items():
        dims, values, _ = variables.get(name, ((), None, None))
        if values is None or not (axis is None or axis in dims):
            continue
        terms = np.where(weight[:, None] != 0, (weight[:, None].conj() * values[:, 1:]).real, 0.0)
        total = total + terms.sum(axis=tuple(range(2, terms.ndim - (0 if axis is None else 1))))
    return total


@dataclass
class Transposed:
    """`linear` holds the values alone. `weights` are [point, ...], shaped like the variables."""

    spectra: Spectra
    kernel: Kernel
    linear: Linear
    weights: Arrays

    def _with_tangents(self, count: int, **tangents: np.ndarray) -> Linear:
        def jets(name: str, values: np.ndarray) -> np.ndarray:
            shape = (len(values), count, *values.shape[2:])
            if name == "weights" and not self.spectra.raw:
                return values
            return np.concatenate([values, np.broadcast_to(tangents.get(name, 0.0), shape)], axis=1)

        own = {k: jets(k, x) for k, x in vars(self.linear).items() if x is not None}
        return replace(self.linear, **own)

    def _slopes(self, name: str, units: np.ndarray, dyson: bool) -> Iterator[np.ndarray]:
        for some in np.array_split(units, 1 + len(units) // _JETS):
            spectra = copy.copy(self.spectra)
            spectra.jumps = np.zeros((len(spectra.jumps), 1 + len(some)), bool)
            spectra.on_chain, spectra.omitted = spectra.jumps.copy(), {}
            spectra.without_delta = spectra.jumps.copy()
            spectra.without_delta[:, 1:] = not dyson
            snapshot = spectra.assemble(
                self._with_tangents(len(some), **{name: some}), self.kernel.bins
            )
            total = weighted_tangents(snapshot.variables, self.weights, _AXES.get(name))
            along = getattr(self.linear, name).shape[-1:] if name in _AXES else ()
            yield total + np.zeros((len(spectra.jumps), len(some), *along))

    def _cotangent(self, name: str, dyson: bool) -> np.ndarray:
        values = getattr(self.linear, name)
        inputs = values.shape[2:-1] if name in _AXES else values.shape[2:]
        count, along = int(np.prod(inputs)), (1,) if name in _AXES else ()
        units = np.eye(count).reshape(count, *inputs, *along)
        units = np.concatenate([units, 1j * units]) if np.iscomplexobj(values) else units
        slopes = np.concatenate(list(self._slopes(name, units, dyson)), axis=1)
        found = slopes[:, :count] + 1j * slopes[:, count:] if len(units) > count else slopes
        return found.reshape(len(values), *values.shape[2:])

    def of_poles(self, dyson: bool) -> Arrays:
        """Cotangents of the arrays of `correlators`. With `dyson`, G changes by way of Σ and Δ."""
        spectra, linear, bins = self.spectra, self.linear, self.kernel.bins
        names = [name for name in ("matsubara", "averages") if getattr(linear, name) is not None]
        found = {name: self._cotangent(name, dyson) for name in names}
        weights = np.zeros(linear.weights[:, 0].shape, complex)
        if spectra.raw:
            weights += self._cotangent("weights", dyson)
        if linear.broadened is not None:
            on_axis = self._cotangent("broadened", dyson)
            weights += self.kernel.transposed(on_axis, spectra.measurement.odd, spectra.omega)
        if linear.ladder is not None and (spectra.anchored or needs_of(self.weights) & _LADDER):
            weights += self._cotangent("ladder", dyson) @ (
                1 / (-1j * rungs(bins)[:, None] - bins.edges())
            )
        if linear.currents is not None and "currents" in needs_of(self.weights):
            (window, table), rows = spectra.window(bins), spectra.measurement.rows["G"]
            Gamma = spectra.passing(bins.edges()[window])[:, 0]
            on_edges = np.einsum("pkt,kxt->px", self._cotangent("currents", dyson), table)
            weights[np.ix_(np.arange(len(weights)), np.array(rows), window)] += (
                Gamma * on_edges[:, None] / len(rows)
            )
        return found | {"weights": weights}

    def direct(self) -> np.ndarray:
        """[point, wrt]: the gradient through Δ and the level. It is NaN where forward AD is."""
        spectra, linear, bins, tangents = self.spectra, self.linear, self.kernel.bins, {}
        count = spectra.jumps.shape[1] - 1
        if linear.delta is not None:
            tangents["delta"] = spectra.delta(spectra.omega)[:, 1:]
            tangents["level"] = np.stack([x.level() for x in spectra.leads], axis=2)[:, 1:]
        if linear.currents is not None and "currents" in needs_of(self.weights):
            still = np.pad(linear.weights, ((0, 0), (0, count), (0, 0), (0, 0)))
            tangents["currents"] = spectra.currents(still, bins)[:, 1:]
        snapshot = spectra.assemble(self._with_tangents(count, **tangents), bins)
        return weighted_tangents(snapshot.variables, self.weights, None) + np.zeros(
            (len(spectra.jumps), count)
        )
