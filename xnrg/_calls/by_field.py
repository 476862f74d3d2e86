"""A grid over the field of a band. Each value has its own chains, and so its own run."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._convergence.estimate import Estimate
from .._models.model import Model, fields_of, part_of_grid
from .._models.storage import model_data
from .._options.parsed import Options
from .._results.dataset import on_grid
from .._setup.grid import Grid
from .._sweep.settings import claim_for_runs
from .._types import Record
from .measured import Evaluate


class ByField:
    """`models` have one field each, and as their only axis the `points` of the grid that have it.

    Without a grid over a field, the model itself is the only one.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.grid, fields = model, Grid(model), fields_of(model)
        self.models, self.points = [model], [np.arange(self.grid.size)]
        if any(value.ndim for value in fields.values()):
            rows = np.stack([self.grid.flat(value) for value in fields.values()], axis=1)
            which = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
            self.points = [np.flatnonzero(which == i) for i in range(which.max() + 1)]
            self.models = [part_of_grid(model, self.grid.at(own)) for own in self.points]

    def gather(self, arrays: Sequence[np.ndarray | None]) -> np.ndarray:
        """[point, ...] from the rows of each run. Those of a run that lacks them are NaN."""
        some = next(x for x in arrays if x is not None)
        rows = [
            np.full((len(own), *some.shape[1:]), np.nan) if x is None else x
            for own, x in zip(self.points, arrays, strict=True)
        ]
        return np.concatenate(rows)[np.argsort(np.concatenate(self.points))]

    def dataset(self, runs: list[xr.Dataset]) -> xr.Dataset:
        if self.models == [self.model]:
            return runs[0]
        variables: Record = {}
        coords: Record = {}
        for run in runs:
            coords |= {str(k): x.variable for k, x in run.coords.items() if "point" not in x.dims}
            variables |= {str(k): (x.dims, x.values, x.attrs) for k, x in run.data_vars.items()}
        for name, (dims, _, attrs) in variables.items():
            if dims[:1] == ("point",):
                rows = self.gather([run[name].values if name in run else None for run in runs])
                shape = *self.grid.sizes.values(), *rows.shape[1:]
                variables[name] = (*self.grid.sizes, *dims[1:]), rows.reshape(shape), attrs
        attrs = {"hamiltonian": repr(self.model), "model": json.dumps(model_data(self.model))}
        lists = dict.fromkeys(["symmetry", "symmetry_group", "backend"], ", ") | {"omitted": "\n"}
        for name, between in lists.items():
            if found := {x for run in runs for x in run.attrs.get(name, "").split(between) if x}:
                attrs[name] = between.join(sorted(found))
        whole = on_grid(self.grid, variables).assign_coords(coords)
        return whole.assign_attrs(runs[0].attrs | attrs)

    def estimate(self, each: list[Estimate]) -> Estimate:
        first, run = each[0], self.dataset([one.run for one in each])
        known = {(cause, name) for one in each for cause, own in one.parts.items() for name in own}
        parts: dict[str, dict[str, np.ndarray]] = {cause: {} for cause in first.parts}
        for cause, name in sorted(known):
            rows = [one.part(cause, name) if name in one.run else None for one in each]
            parts.setdefault(cause, {})[name] = self.gather(rows)
        by_cut = sorted(each, key=lambda one: -one.cut)  # so that the worst warning stands
        warnings = {cause: x for one in by_cut for cause, x in one.warnings.items()}
        sizes = np.max([one.couplings for one in each], axis=0)
        return Estimate(run, parts, by_cut[-1].cut, sizes, warnings, first.of_bath)


def over_fields(evaluate: Evaluate, call: str, model: Model, options: Options) -> Estimate:
    """`evaluate` for any grid."""
    if not any(value.ndim for value in fields_of(model).values()):
        return evaluate(model, options)
    if options.store is not None and not options.further:
        claim_for_runs(model, options, call, "over a field")
    split, each = ByField(model), []
    for i, own in enumerate(split.models):
        known = None if options.known is None else options.known.setdefault(f"field {i}", {})
        each.append(evaluate(own, options.changed(further=True, known=known)))
    return split.estimate(each)
