"""`evolve`: quenches and pulses."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from .._declaration import with_options
from .._models.model import Model
from .._models.protocol import Protocol, protocol_data, with_protocol
from .._options.entries import PoleOptions
from .._options.experiments import voltages
from .._options.parsed import Options, parse
from .._types import Numbers, Unchecked
from .answer import answer
from .evolve_run import EvolveRun
from .search_in_time import TimeSearch
from .starts import started
from .thermal import temperatures

_MAX_TEMPERATURES = 100  # each has its own density matrix on every shell


def few_temperatures(T: Numbers) -> np.ndarray:
    if (values := temperatures(T)).size > _MAX_TEMPERATURES:
        raise ValueError(f"T has {values.size} values, and the limit here is {_MAX_TEMPERATURES}")
    return values


def parse_evolve(
    model: Model, T: Numbers, given: Mapping[str, Unchecked]
) -> tuple[EvolveRun, Options]:
    """The `model` carries its protocol."""
    if "t" not in given:
        raise TypeError("missing a required argument: 't'")
    run = EvolveRun(few_temperatures(T), voltages("t", given["t"]), protocol_data(model))
    return run, started(model, parse("evolve", given), "evolve", run.T)


@with_options(Lambda=None, z=None, keep=None, interleave=None)
def evolve(
    model: Model, protocol: Protocol, T: Numbers, *, t: Numbers, **options: Unpack[PoleOptions]
) -> xr.Dataset:
    """Averages over time, from an equilibrium in which some couplings then change.

    A Wilson chain is no thermal reservoir, so the errors grow at late times.

    Parameters
    ----------
    model
        The Hamiltonian of the initial equilibrium.
    protocol
        A list of up to 1000 steps `(start, {coupling: value})`, whose starts rise. Each value holds
        until its coupling changes again. A dict alone is a quench at t = 0, and `staircase` makes
        steps from functions of time. A list as a value or a start is an axis of the grid.
    T
        The initial temperature: one, or up to 100 as an axis.
    t
        Up to 10,000 times, in units of ħ over the energy. At a start, its step has set in.
    wrt
        "eps" is the initial value of that coupling, "eps@2" its value in step 2, counted from 0,
        and "start@2" the start of that step.
    Lambda, z, keep, interleave, N, T_min
        As in `solve`. By default they suit the number of channels, and the chain reaches T.

    Returns
    -------
    xarray.Dataset
        `expectation` of each operator in `observe` over `t`, and its `long_time_average`; the
        `current` of particles into each lead over `t`; and the `work` that all steps do. They come
        with `NAME_error`, and with `wrt` with `d_NAME`.

    Examples
    --------
    A level fills once it has been lowered.

    >>> model = xnrg.anderson(eps=0.0, U=0.0, Gamma=0.01)
    >>> run = xnrg.evolve(model, {"eps": -0.02}, T=1e-3, t=[0, 50], observe="n")
    >>> run.expectation.values.round(1)
    array([[1. , 1.4]])
    """
    model = with_protocol(model, protocol)
    run, chosen = parse_evolve(model, T, {"t": t, **options})
    return answer(run, model, chosen, "evolve", run.T, kind=TimeSearch)
