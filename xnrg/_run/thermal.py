"""`thermal`: full-density-matrix thermodynamics at any temperatures."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._models.model import Model
from .._observables import thermal as fdm
from .._observables.differenced import differenced_thermal
from .bare import subtract_bare_chain
from .chains import reaching
from .dataset import Builder, derivative_dims
from .options import parse
from .prepare import Draft
from .sweep import describe, sweep

# The lowest T/ω_N: for a chain that stands for a band, and for an explicit chain used whole.
_REACH, _REACH_WHOLE = 0.5, 1e-3
_MAX_TEMPERATURES = 10_000


def temperatures(T: Any) -> np.ndarray:
    values = _checks.reals("T", T)
    if values.size > _MAX_TEMPERATURES:
        raise ValueError(f"T has {values.size} values, and the limit is {_MAX_TEMPERATURES}")
    if (values <= 0).any():
        raise ValueError(
            f"T must be greater than 0, not {values.min():g}; for T → 0 take one below every scale"
        )
    return values


def check_reach(draft: Draft, T: np.ndarray) -> None:
    chains = draft.chains
    reach = _REACH_WHOLE if chains.whole else _REACH
    if T.min() < reach * chains.scale[:, -1].max() * (1 - 1e-12):
        enough, better = (reaching(chains.D, draft.options, T.min() * x) for x in (1 / _REACH, 0.1))
        raise ValueError(
            f"T = {T.min():g} is below what this chain reaches: it needs N = {enough}, and has "
            f"{chains.N + 1} sites. The last site stops mattering from about {better} on"
        )


def thermal(model: Model, *, T: Any, **options: Any) -> xr.Dataset:
    """Free energy, entropy, averages and their derivatives at the temperatures `T`, from one run.

    The options are those of `solve`. A list of T is an axis of the result. With both `observe`
    and `wrt`, the result has `d_expectation`. `wrt=["hoppings", "energies"]` gives the gradient
    in every chain coefficient, by one backward sweep of the density matrix.
    """
    chosen, T = parse("thermal", options, ("T",)), temperatures(T)
    draft = Draft(model, chosen)
    check_reach(draft, T)
    setup = draft.finish(mixed=True)
    plain = partial(fdm.thermal, T=np.atleast_1d(T), budget=chosen.memory)
    differenced = chosen.method == "finite_difference" and bool(setup.wrt)
    settings = describe(setup, "thermal", {"T": T.tolist()})
    sources = setup.request.sources
    results = sweep(
        setup,
        partial(differenced_thermal, plain) if differenced else plain,
        settings,
        numbers=T.size * (5 + len(sources.singles) + 2 * len(sources.pairs)),
        complete=True,
    )
    builder = Builder(setup, results, settings)
    arrays = subtract_bare_chain(setup, plain, results.arrays)
    builder.add("kept", arrays.pop("kept"), ("N",))
    for name, values in arrays.items():
        dims = ("observable",) * ("expectation" in name) + derivative_dims(name)
        builder.add(name, values if T.ndim else values[:, 0], ("T",) * T.ndim + dims)
    return builder.build(T=T)
