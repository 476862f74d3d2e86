"""From a call's options to the runs that it takes."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from .._checks import unknown
from .._models.model import Model, axes_of, require_model
from .._observables.named.registry import OBSERVABLES
from .._options.parsed import Options
from .._quantities.quantity import QUANTITIES, split_order
from .by_field import over_fields
from .measured import Evaluate, measured
from .search import ImpuritySearch, search
from .starts import Merging


def answer(
    evaluate: Evaluate,
    model: Model,
    options: Options,
    call: str,
    T: np.ndarray | None = None,
    correlators: Iterable[str] = (),
    merged: Merging | None = None,
    kind: type[ImpuritySearch] = ImpuritySearch,
) -> xr.Dataset:
    """`evaluate` makes one run of the entry point `call`, at the temperatures `T`.

    `merged` says which leads such a run takes as one, and `kind` how to reach an accuracy.
    """
    require_model(model)
    known = [*QUANTITIES, *OBSERVABLES, "t_matrix", *correlators]
    for name in options.accuracy if isinstance(options.accuracy, Mapping) else ():
        if split_order(name)[0].removesuffix("_matsubara") not in known:
            raise ValueError(unknown("variable in accuracy", name, known))
    if (options.errors or options.accuracy) and "cause" in axes_of(model):
        raise ValueError(
            "the grid has an axis named 'cause', which errors use themselves: rename it"
        )
    evaluate = partial(over_fields, evaluate, call)
    if options.accuracy is not None:
        return search(evaluate, model, options, call, T, merged, kind).dataset(by_cause=True)
    if options.errors:
        return measured(evaluate, model, options).dataset(by_cause=True)
    return evaluate(model, options).dataset(by_cause=False)
