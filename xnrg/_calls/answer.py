"""From a call's options to the runs that it takes."""

import numpy as np
import xarray as xr

from .._models.model import Model, axes_of, require_model
from .._options.parsed import Options
from .._results.estimate import Evaluate
from .measured import measured
from .search import search


def answer(
    evaluate: Evaluate, model: Model, options: Options, call: str, T: np.ndarray | None = None
) -> xr.Dataset:
    """`evaluate` makes one run of the entry point `call`, at the temperatures `T`."""
    require_model(model)
    if (options.errors or options.accuracy) and "cause" in axes_of(model):
        raise ValueError(
            "the grid has an axis named 'cause', which errors use themselves: rename it"
        )
    if options.accuracy is not None:
        return search(evaluate, model, options, call, T).dataset(by_cause=True)
    if options.errors:
        return measured(evaluate, model, options).dataset(by_cause=True)
    return evaluate(model, options).dataset(by_cause=False)
