"""`green`: Green's functions, self-energies and other correlators, with their derivatives."""

from concurrent.futures import Executor
from types import ModuleType
from typing import Literal

import numpy as np
import xarray as xr

from .. import _checks
from .._defaults import DEFAULT, with_hints
from .._models.model import Model
from .._models.sites import Channel
from .._setup.along import Along
from .._setup.options import Observe, Options, parse
from .._setup.selection import Correlators, OrbitalChoices
from .._types import (
    BackendName,
    Counts,
    DaskClient,
    Device,
    Discretization,
    Eigensolvers,
    Keywords,
    Names,
    Numbers,
    PathLike,
    Precision,
    Progress,
    Unchecked,
)
from .answer import answer
from .green_run import GreenRun
from .thermal import temperatures

_MAX_FREQUENCIES = 1_000_000


def _matsubara(given: Unchecked) -> int | list[int]:
    if not np.ndim(given):
        return _checks.integer("matsubara", 0 if given is None else given, least=0)
    n = _checks.reals("matsubara", given, empty=True)
    if (n < 0).any() or (n % 1).any() or (n > 2**53).any() or len(np.unique(n)) < len(n):
        raise ValueError("a list in matsubara must hold whole numbers from 0 on, each once")
    return n.astype(np.int64).tolist()


def _frequencies(
    omega: Numbers | None, matsubara: Counts | None
) -> tuple[np.ndarray | None, int | list[int]]:
    indices = _matsubara(matsubara)
    mesh = None if omega is None else np.atleast_1d(_checks.reals("omega", omega, empty=True))
    count = len(indices) if isinstance(indices, list) else indices
    if max(count, 0 if mesh is None else len(mesh)) > _MAX_FREQUENCIES:
        raise ValueError(f"omega and matsubara are limited to {_MAX_FREQUENCIES} frequencies each")
    return mesh, indices


def _estimator(self_energy: bool | str) -> bool | str:
    if isinstance(self_energy, str):
        return _checks.choice("self_energy", self_energy, ["anchored"])
    return _checks.flag("self_energy", self_energy)


def _widths(
    broadening: float | None, order: int | None, thermal_width: float | None
) -> tuple[float | None, int | None, float | None]:
    if broadening is not None:
        broadening = _checks.number("broadening", broadening, least=0.05)
    if order is not None:
        order = _checks.integer("broadening_order", order, least=1)
    if thermal_width is not None:
        thermal_width = _checks.number("thermal_width", thermal_width, least=0.05)
    if (broadening or 0) > 2 or (thermal_width or 0) > 100 or (order or 1) > 3:
        raise ValueError(
            "broadening must be at most 2, broadening_order at most 3, thermal_width at most 100"
        )
    return broadening, order, thermal_width


def checked(given: Keywords) -> tuple[GreenRun, Options]:
    """From all the arguments of `green`."""
    chosen, T = parse("green", given), temperatures(given["T"])
    if chosen.order != 1 or chosen.method != "forward_ad":
        raise ValueError('green has order=1 and method="forward_ad" only')
    if (raw := _checks.flag("raw", given["raw"])) and T.ndim:
        raise ValueError("raw needs a single T, as the poles are binned by temperature")
    mesh, indices = _frequencies(given["omega"], given["matsubara"])
    width, order, below_T = _widths(
        given["broadening"], given["broadening_order"], given["thermal_width"]
    )
    run = GreenRun(
        T=T,
        omega=mesh,
        matsubara=indices,
        orbital=given["orbital"],
        channel=given["channel"],
        correlators=given["correlators"],
        along=given["along"],
        self_energy=_estimator(given["self_energy"]),
        broadening=width,
        broadening_order=order,
        thermal_width=below_T,
        raw=raw,
        matrix=_checks.flag("matrix", given["matrix"]),
    )
    return run, chosen


@with_hints
def green(
    model: Model,
    *,
    T: Numbers,
    omega: Numbers | None = None,
    matsubara: Counts | None = None,
    orbital: OrbitalChoices = None,
    channel: Channel | str | None = None,
    correlators: Correlators | None = None,
    along: Along | None = None,
    self_energy: bool | Literal["anchored"] = True,
    broadening: float | None = None,
    broadening_order: Literal[1, 2, 3] | None = None,
    thermal_width: float | None = None,
    raw: bool = False,
    matrix: bool = False,
    Lambda: float = DEFAULT.Lambda,
    z: Numbers = DEFAULT.z,
    discretization: Discretization = DEFAULT.discretization,
    N: int | None = None,
    T_min: float | None = None,
    keep: Counts = DEFAULT.keep,
    keep_energy: float | None = None,
    keep_min: int | None = None,
    cut_gap: float = DEFAULT.cut_gap,
    beta_bar: float = DEFAULT.beta_bar,
    symmetry: str = DEFAULT.symmetry,
    interleave: bool = DEFAULT.interleave,
    wrt: Names = DEFAULT.wrt,
    order: Literal[1] = DEFAULT.order,
    method: Literal["forward_ad"] = "forward_ad",
    observe: Observe = DEFAULT.observe,
    errors: bool = DEFAULT.errors,
    accuracy: float | None = None,
    time_limit: float | None = None,
    precision: Precision = DEFAULT.precision,
    backend: BackendName | ModuleType = DEFAULT.backend,
    device: Device = None,
    eigensolver: Eigensolvers | None = None,
    workers: int | None = None,
    progress: Progress = None,
    executor: Executor | DaskClient | None = None,
    store: PathLike | None = None,
    chunk: int | None = None,
    memory: float | None = None,
) -> xr.Dataset:
    """Full-density-matrix correlators and their first derivatives, averaged over z.

    Parameters
    ----------
    model
        Such as `anderson(...)`.
    T
        One temperature, or up to 10,000 as an axis. The chain must reach the lowest.
    omega
        Real frequencies. The default mesh is logarithmic; `[]` leaves the real axis out.
    matsubara
        How many Matsubara frequencies, from n = 0; or a list of their indices n.
    orbital, channel
        Whose G and whose T-matrix: by default the first by name. `orbital=False` leaves G out,
        and a list of orbitals becomes an axis.
    correlators
        Any of "chi_spin", "chi_charge" and "t_matrix", or a dict from names to pairs (A, B).
    along
        δΓ as (omega, values) or a function, or a dict of them: further entries of `wrt`.
        An entry may itself be a dict, from labels such as "f2" or "f2:up" to the δΓ of those.
    self_energy
        With True, G on the real axis comes from Σ by the Dyson equation. False is faster.
        "anchored" shifts Re Σ by a constant, to the value that suffers less from truncation.
    broadening, thermal_width
        The width of the log-Gaussian, and that of the Gaussian at ω below T, in units of T (1).
    broadening_order
        1, the default, has a bias of order broadening². 2 and 3 extrapolate it away.
    raw
        Also return the weights before broadening.
    matrix
        Also return `G_matrix` and `Sigma_matrix`, between all orbitals, spins and, if the model
        has pairs, holes. That Σ holds the interactions alone.
    accuracy
        Choose every setting that is not given, and refine until the estimated relative errors
        are within this.
    memory
        Bytes for the shells that a backward sweep stores. The rest go to a temporary file.

    Returns
    -------
    xarray.Dataset
        `A`, `G` and `Sigma` over spin and omega; `G_matsubara` and `Sigma_matsubara` over spin and
        n; `Z`, `spectral_weight`, `conductance`, `thermopower`, `thermal_conductance`,
        `expectation`, and each of the `correlators`. They come with `NAME_error`, and with `wrt`
        with `d_NAME`. The attribute `omitted` says why one is missing or NaN. With a
        gap there are `anomalous`, `gap_edge`, `subgap_position`, `subgap_weight`, `subgap_total`.

    Other Parameters
    ----------------
    Lambda, z, discretization, N, T_min, keep, keep_energy, keep_min, cut_gap, beta_bar
        As in `solve`.
    symmetry, interleave, wrt, order, method, observe, errors, time_limit, precision, backend
        As in `solve`.
    device, eigensolver, workers, progress, executor, store, chunk
        As in `solve`.

    Examples
    --------
    >>> run = xnrg.green(xnrg.anderson(eps=-0.15, U=0.3, V=0.1), T=0.05, N=10, wrt="U")
    >>> run.d_A.dims
    ('spin', 'omega', 'wrt')
    >>> run.spectral_weight.values.round(9)
    array([1., 1.])
    """
    run, chosen = checked(locals())
    return answer(run, model, chosen, "green", run.T)
