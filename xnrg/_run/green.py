"""`green`: Green's functions, self-energies and other correlators, with their derivatives."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._models.model import Model
from .._models.motion import equation_of_motion
from .._models.storage import operator_data
from .._observables import correlators as sweeps
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .along import add_changes
from .dataset import Builder
from .options import parse
from .prepare import Draft
from .probes import BUILT_IN, Plan, choose_correlators, choose_orbital
from .spectra import Spectra
from .sweep import describe, sweep
from .thermal import check_reach, temperatures

_OWN = (
    "T",
    "omega",
    "matsubara",
    "orbital",
    "correlators",
    "along",
    "self_energy",
    "broadening",
    "thermal_width",
    "raw",
)
_MAX_FREQUENCIES = 1_000_000


def _energy_range(draft: Draft) -> tuple[float, float]:
    """The extent of a spectrum, and a bound on every pole."""
    fock, chains = draft.model._fock, draft.chains
    norms = [abs(fock.matrix(term)).sum(axis=1).max() for term in draft.terms.values()]
    local = float((np.abs(draft.values[:, : len(norms)]) @ norms).max())
    chain = np.abs(chains.hopping).sum(axis=(1, 2)) + np.abs(chains.onsite).sum(axis=(1, 2))
    return 2 * chains.D + local, 2 * (local + float(chain.max())) + 2 * float(chains.scale.max())


def _default_mesh(T: float, extent: float, b: float) -> np.ndarray:
    """Forty points a decade, evenly spaced below T, and wide enough for the broadened tails."""
    step = math.log(10) / 40
    count = math.ceil((math.asinh(extent / T) + 2 * b) / step)
    return T * np.sinh(step * np.arange(-count, count + 1))


def green(
    model: Model,
    *,
    T: Any,
    omega: Any = None,
    matsubara: int | None = None,
    orbital: Any = None,
    correlators: Any = None,
    along: Any = None,
    self_energy: bool = True,
    broadening: float | None = None,
    thermal_width: float = 1.0,
    raw: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Full-density-matrix correlators at temperature `T`, averaged over the values of `z`.

    omega
        Real frequencies. The default mesh is logarithmic; `[]` leaves the real axis out.
    matsubara
        How many Matsubara frequencies, from n = 0.
    orbital
        Whose G: by default the first orbital; False for none.
    correlators
        Any of "chi_spin", "chi_charge" and "t_matrix", or a dict from names to pairs (A, B).
    along
        δΓ as (omega, values) or a function, or a dict of them: further entries of `wrt`.
    self_energy
        With True, G on the real axis comes from Σ by the Dyson equation. False is faster.
    broadening, thermal_width
        The width of the log-Gaussian, and that of the Gaussian at |ω| < T in units of T.
    raw
        Also return the weights before broadening.

    The other options are those of `solve`. Derivatives are first order, by forward AD.
    """
    chosen = parse("green", {"method": "forward_ad"} | options, _OWN)
    if chosen.order != 1 or chosen.method != "forward_ad":
        raise ValueError('green has order=1 and method="forward_ad" only')
    T, count = (
        temperatures(T),
        _checks.integer("matsubara", 0 if matsubara is None else matsubara, least=0),
    )
    if broadening is None:
        broadening = min(max(0.8 * math.log(chosen.Lambda) / math.sqrt(chosen.z.size), 0.05), 2.0)
    b = _checks.number("broadening", broadening, least=0.05)
    width = _checks.number("thermal_width", thermal_width, least=0.05)
    if b > 2 or width > 100:
        raise ValueError("broadening must be at most 2, and thermal_width at most 100")
    if _checks.flag("raw", raw) and T.ndim:
        raise ValueError("raw needs a single T, as the poles are binned by temperature")
    self_energy = _checks.flag("self_energy", self_energy)
    draft = Draft(model, chosen)
    check_reach(draft, T)
    extent, top = _energy_range(draft)
    mesh = np.atleast_1d(
        _default_mesh(T.min(), extent, b)
        if omega is None
        else _checks.reals("omega", omega, empty=True)
    )
    if max(count, len(mesh)) > _MAX_FREQUENCIES:
        raise ValueError(f"omega and matsubara are limited to {_MAX_FREQUENCIES} frequencies each")

    site = choose_orbital(draft, orbital)
    pairs = choose_correlators(
        draft, (() if site else "t_matrix") if correlators is None else correlators
    )
    if not (site or pairs):
        raise ValueError("with no orbital, correlators must name something to compute")
    spins, channel = (site or model._channels[0])._modes, model._channels[0]
    if "t_matrix" in pairs and channel._modes != spins:
        raise ValueError(
            "the orbital and the channel differ in spin: ask for t_matrix with orbital=False"
        )
    terms, scaled = [term.operator for term in model._terms.values()], list(draft.terms.values())
    equations = site and {
        spin: equation_of_motion(site, spin, terms, draft.chains.modes) for spin in spins
    }
    changes = add_changes(draft, along, equations[spins[0]] if equations else None)
    users = [operator for pair in pairs.values() for operator in pair or ()]
    setup = draft.finish(
        field=False, probes=[*users, *terms, *draft.observed.values()], observe=False
    )

    plan = Plan(setup)
    if site:
        solved = {
            spin: equation_of_motion(site, spin, scaled, draft.chains.modes) for spin in spins
        }
        plan.add_orbital(site, solved if self_energy else None)
    for name, pair in pairs.items():
        if pair is None:
            plan.add_t_matrix(channel, scaled)
        else:
            right = plan.probe(pair[1])
            plan.correlate(
                name,
                right if pair[0].dag._words == pair[1]._words else plan.probe(pair[0].dag),
                right,
            )
    for operator in draft.observed.values():
        plan.average("expectation", operator)

    bins = [Bins(float(t), top) for t in np.atleast_1d(T)]
    wanted = sweeps.Wanted(plan.probes, plan.correlators, plan.averages, bins, count)
    own = {
        "T": T.tolist(),
        "omega": None if omega is None else mesh.tolist(),
        "matsubara": count,
        "orbital": site.name if site else False,
        "correlators": {
            k: None if k in BUILT_IN else [*map(operator_data, v or ())] for k, v in pairs.items()
        },
        "along": {name: change.data() for name, change in changes.items()} or None,
        "self_energy": self_energy,
        "broadening": b,
        "thermal_width": width,
        "raw": raw,
    }
    settings, jet = describe(setup, "green", own), 1 + len(setup.wrt)
    per_correlator = sum(2 * (x.half + count + len(mesh)) for x in bins) * (1 + setup.complex)
    results = sweep(
        setup,
        partial(sweeps.correlators, wanted=wanted, budget=chosen.memory),
        settings,
        numbers=jet * len(plan.correlators) * per_correlator,
        complete=True,
        matrices=jet * (2 + 3 * len(plan.probes) + 3 * len(plan.correlators)),
    )

    def averaged(name: str) -> Any:
        values = results.arrays.get(name)
        return (
            None
            if values is None
            else values.reshape(setup.grid.size, -1, *values.shape[1:]).mean(axis=1)
        )

    spectra = Spectra(plan, equations, changes, mesh, len(spins), raw)
    with np.errstate(invalid="ignore"):  # failed points are NaN
        found = [
            spectra.variables(
                Kernel(x, b, width),
                *(averaged(f"{k}{t}") for k in ("weights", "averages", "matsubara")),
            )
            for t, x in enumerate(bins)
        ]
    builder = Builder(setup, results, settings)
    for name, (dims, single) in found[0].items():
        values = np.stack([one[name][1] for one in found], axis=2) if T.ndim else single
        dims = ("T",) * T.ndim + dims
        builder.add(name, values[:, 0], dims, by_z=False)
        if setup.wrt:
            builder.add(f"d_{name}", np.moveaxis(values[:, 1:], 1, -1), (*dims, "wrt"), by_z=False)
    builder.add("kept", results.arrays["kept"], ("N",))
    axes = {
        "spin": [s or "spinless" for s in spins],
        "omega": mesh,
        "n": np.arange(count),
        "pole": bins[0].edges(),
    }
    return builder.build(axes, T=T)
