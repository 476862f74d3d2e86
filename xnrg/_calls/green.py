"""`green`: Green's functions, self-energies and other correlators, with their derivatives."""

from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._models.model import Model
from .._setup.options import parse
from .answer import answer
from .green_run import GreenRun
from .thermal import temperatures

_MAX_FREQUENCIES = 1_000_000


def _matsubara(given: Any) -> int | list[int]:
    if not np.ndim(given):
        return _checks.integer("matsubara", 0 if given is None else given, least=0)
    n = _checks.reals("matsubara", given, empty=True)
    if (n < 0).any() or (n % 1).any() or (n > 2**53).any() or len(np.unique(n)) < len(n):
        raise ValueError("a list in matsubara must hold whole numbers from 0 on, each once")
    return n.astype(np.int64).tolist()


def green(
    model: Model,
    *,
    T: Any,
    omega: Any = None,
    matsubara: Any = None,
    orbital: Any = None,
    channel: Any = None,
    correlators: Any = None,
    along: Any = None,
    self_energy: bool | str = True,
    broadening: float | None = None,
    broadening_order: int | None = None,
    thermal_width: float | None = None,
    raw: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Full-density-matrix correlators at temperature `T`, averaged over the values of `z`.

    omega
        Real frequencies. The default mesh is logarithmic; `[]` leaves the real axis out.
    matsubara
        How many Matsubara frequencies, from n = 0; or a list of their indices n.
    orbital, channel
        Whose G and whose T-matrix: by default the first by name. `orbital=False` leaves G out.
    correlators
        Any of "chi_spin", "chi_charge" and "t_matrix", or a dict from names to pairs (A, B).
    along
        δΓ as (omega, values) or a function, or a dict of them: further entries of `wrt`.
    self_energy
        With True, G on the real axis comes from Σ by the Dyson equation. False is faster.
        "anchored" shifts Re Σ by a constant, to the value that suffers less from truncation.
    broadening, thermal_width
        The width of the log-Gaussian, and that of the Gaussian at |ω| < T in units of T (1).
    broadening_order
        1, the default, has a bias of order broadening². 2 and 3 extrapolate it away.
    raw
        Also return the weights before broadening.

    The other options are those of `solve`. Derivatives are first order, by forward AD.
    `accuracy=0.01` chooses every setting that is not given, and refines until the estimated errors
    are within 1%.
    """
    own = tuple(field.name for field in fields(GreenRun))
    chosen = parse("green", {"method": "forward_ad"} | options, own)
    if chosen.order != 1 or chosen.method != "forward_ad":
        raise ValueError('green has order=1 and method="forward_ad" only')
    T, indices = temperatures(T), _matsubara(matsubara)
    if omega is not None:
        omega = np.atleast_1d(_checks.reals("omega", omega, empty=True))
    if (
        max(len(indices) if isinstance(indices, list) else indices, np.size(omega))
        > _MAX_FREQUENCIES
    ):
        raise ValueError(f"omega and matsubara are limited to {_MAX_FREQUENCIES} frequencies each")
    if isinstance(self_energy, str):
        _checks.choice("self_energy", self_energy, ["anchored"])
    else:
        self_energy = _checks.flag("self_energy", self_energy)
    if broadening is not None:
        broadening = _checks.number("broadening", broadening, least=0.05)
    if broadening_order is not None:
        broadening_order = _checks.integer("broadening_order", broadening_order, least=1)
    if thermal_width is not None:
        thermal_width = _checks.number("thermal_width", thermal_width, least=0.05)
    if (broadening or 0) > 2 or (thermal_width or 0) > 100 or (broadening_order or 1) > 3:
        raise ValueError(
            "broadening must be at most 2, broadening_order at most 3, thermal_width at most 100"
        )
    if (raw := _checks.flag("raw", raw)) and T.ndim:
        raise ValueError("raw needs a single T, as the poles are binned by temperature")
    run = GreenRun(
        T=T,
        omega=omega,
        matsubara=indices,
        orbital=orbital,
        channel=channel,
        correlators=correlators,
        along=along,
        self_energy=self_energy,
        broadening=broadening,
        broadening_order=broadening_order,
        thermal_width=thermal_width,
        raw=raw,
    )
    return answer(run, model, chosen, "green", T)
