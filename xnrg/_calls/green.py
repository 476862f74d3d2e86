"""`green`: Green's functions, self-energies and other correlators, with their derivatives."""

from collections.abc import Mapping
from typing import Unpack

import xarray as xr

from .._declaration import checked, with_options
from .._models.model import Model
from .._options.entries import GreenOptions
from .._options.parsed import Options, parse
from .._options.spectra import SpectrumOptions
from .._types import (
    Numbers,
    Unchecked,
)
from .answer import answer
from .green_run import GreenRun
from .thermal import temperatures


def parse_green(T: Numbers, given: Mapping[str, Unchecked]) -> tuple[GreenRun, Options]:
    options, spectra = parse("green", given), checked(SpectrumOptions, given)
    if spectra["matsubara"] is None:
        spectra["matsubara"] = 0
    run = GreenRun(temperatures(T), **spectra)
    if run.raw and run.T.ndim:
        raise ValueError("raw needs a single T, as the poles are binned by temperature")
    return run, options


@with_options()
def green(model: Model, *, T: Numbers, **options: Unpack[GreenOptions]) -> xr.Dataset:
    """Full-density-matrix correlators and their first derivatives, averaged over z.

    Parameters
    ----------
    model
        Such as `anderson(...)`.
    T
        One temperature, or up to 10,000 as an axis. The chain must reach the lowest.

    Returns
    -------
    xarray.Dataset
        `A`, `G` and `Sigma` over spin and omega; `G_matsubara` and `Sigma_matsubara` over spin and
        n; `Z`, `spectral_weight`, `conductance`, `thermopower`, `thermal_conductance`,
        `expectation`, and each of the `correlators`. They come with `NAME_error`, and with `wrt`
        with `d_NAME`. The attribute `omitted` says why one is missing or NaN. With a
        gap there are `anomalous`, `gap_edge`, `subgap_position`, `subgap_weight`, `subgap_total`.

    Examples
    --------
    >>> run = xnrg.green(xnrg.anderson(eps=-0.15, U=0.3, V=0.1), T=0.05, N=10, wrt="U")
    >>> run.d_A.dims
    ('spin', 'omega', 'wrt')
    >>> run.spectral_weight.values.round(9)
    array([1., 1.])
    """
    run, chosen = parse_green(T, options)
    own = run.correlators if isinstance(run.correlators, Mapping) else ()
    return answer(run, model, chosen, "green", run.T, map(str, own), run.merged)
