"""`green`: Green's functions, self-energies and other correlators, with their derivatives."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._models.model import Model
from .._observables import correlators as sweeps
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .along import add_changes
from .dataset import Builder
from .options import Options, parse
from .prepare import Draft
from .probes import Selection
from .spectra import Spectra
from .sweep import describe, sweep
from .thermal import check_reach, temperatures

_OWN = (
    "T",
    "omega",
    "matsubara",
    "orbital",
    "channel",
    "correlators",
    "along",
    "self_energy",
    "broadening",
    "thermal_width",
    "raw",
)
_MAX_FREQUENCIES = 1_000_000
_LOST = 0.1  # spectral weight that may go missing without a warning


def _energy_range(draft: Draft) -> tuple[float, float]:
    """The extent of a spectrum, and a bound on every pole."""
    fock, chains = draft.model._fock, draft.chains
    terms, values = list(draft.terms.values()), draft.values[:, : len(draft.terms)]
    norms = np.array([abs(fock.matrix(term)).sum(axis=1).max() for term in terms])
    local = float((np.abs(values) @ norms).max())
    # Terms that are multiples of one operator count as one, so that they may cancel.
    sizes: dict[Any, np.ndarray] = {}
    for term, column, norm in zip(terms, values.T, norms, strict=True):
        if norm:
            words = sorted((repr(word), x / norm) for word, x in term._words.items())
            sign = math.copysign(1, words[0][1].real or words[0][1].imag)
            key = tuple((word, np.round(sign * x, 12)) for word, x in words)
            sizes[key] = sizes.get(key, 0) + sign * norm * column
    merged = float(np.max(sum(np.abs(size) for size in sizes.values())))
    chain = np.abs(chains.hopping).sum(axis=(1, 2)) + np.abs(chains.onsite).sum(axis=(1, 2))
    return 2 * chains.D + merged, 2 * (local + float(chain.max())) + 2 * float(chains.scale.max())


def _default_mesh(T: float, extent: float, b: float) -> np.ndarray:
    """Forty points a decade, evenly spaced below T, and wide enough for the broadened tails."""
    step, low = math.log(10) / 40, min(T, extent / 100)
    count = math.ceil((math.asinh(max(extent, 2 * T) / low) + 2 * b) / step)
    return low * np.sinh(step * np.arange(-count, count + 1))


def _indices(matsubara: Any) -> np.ndarray:
    if np.ndim(matsubara):
        n = _checks.reals("matsubara", matsubara, empty=True)
        if (n < 0).any() or (n % 1).any() or (n > 2**53).any() or len(np.unique(n)) < len(n):
            raise ValueError("a list in matsubara must hold whole numbers from 0 on, each once")
        count = len(n)
    else:
        count = _checks.integer("matsubara", 0 if matsubara is None else matsubara, least=0)
    if count > _MAX_FREQUENCIES:
        raise ValueError(f"matsubara is limited to {_MAX_FREQUENCIES} frequencies")
    return n.astype(np.int64) if np.ndim(matsubara) else np.arange(count)


def default_broadening(Lambda: float, shifts: int) -> float:
    return float(np.clip(0.8 * math.log(Lambda) / math.sqrt(shifts), 0.05, 2))


def _widths(options: Options, broadening: Any, thermal_width: Any) -> tuple[float, float]:
    if broadening is None:
        broadening = default_broadening(options.Lambda, options.z.size)
    b = _checks.number("broadening", broadening, least=0.05)
    width = _checks.number("thermal_width", thermal_width, least=0.05)
    if b > 2 or width > 100:
        raise ValueError("broadening must be at most 2, and thermal_width at most 100")
    return b, width


def _add_variables(builder: Builder, spectra: Spectra, kernels: list[Kernel], over_T: bool) -> None:
    """Average over z while everything is still linear in the weights, and form the results."""
    arrays, points = builder.results.arrays, builder.setup.grid.size
    means = {k: v.reshape(points, -1, *v.shape[1:]).mean(axis=1) for k, v in arrays.items()}
    with np.errstate(invalid="ignore"):  # failed points are NaN
        found = [
            spectra.variables(
                kernel, means[f"weights{t}"], means.get(f"averages{t}"), means.get(f"matsubara{t}")
            )
            for t, kernel in enumerate(kernels)
        ]
    for name, (dims, single) in found[0].items():
        if name in spectra.omitted and all(np.isnan(one[name][1][:, 0]).all() for one in found):
            continue
        values = np.stack([one[name][1] for one in found], axis=2) if over_T else single
        dims = ("T",) * over_T + dims
        builder.add(name, values[:, 0], dims, by_z=False)
        if builder.setup.wrt:
            builder.add(f"d_{name}", np.moveaxis(values[:, 1:], 1, -1), (*dims, "wrt"), by_z=False)
    builder.add("kept", arrays["kept"], ("N",))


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
    thermal_width: float = 1.0,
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
        The width of the log-Gaussian, and that of the Gaussian at |ω| < T in units of T.
    raw
        Also return the weights before broadening.

    The other options are those of `solve`. Derivatives are first order, by forward AD.
    """
    chosen = parse("green", {"method": "forward_ad"} | options, _OWN)
    if chosen.order != 1 or chosen.method != "forward_ad":
        raise ValueError('green has order=1 and method="forward_ad" only')
    T, indices, anchored = temperatures(T), _indices(matsubara), isinstance(self_energy, str)
    if anchored:
        _checks.choice("self_energy", self_energy, ["anchored"])
    else:
        self_energy = _checks.flag("self_energy", self_energy)
    if _checks.flag("raw", raw) and T.ndim:
        raise ValueError("raw needs a single T, as the poles are binned by temperature")
    draft = Draft(model, chosen)
    b, width = _widths(chosen, broadening, thermal_width)
    check_reach(draft, T)
    extent, top = _energy_range(draft)
    mesh = _default_mesh(T.min(), extent, b) if omega is None else omega
    mesh = np.atleast_1d(_checks.reals("omega", mesh, empty=True))
    if len(mesh) > _MAX_FREQUENCIES:
        raise ValueError(f"omega is limited to {_MAX_FREQUENCIES} frequencies")
    selection = Selection(draft, orbital, channel, correlators)
    changes = add_changes(draft, along, selection.leads)
    if self_energy:
        selection.add_self_energy()
    setup = draft.finish(field=False, probes=selection.operators(), observe=False)
    plan = selection.plan(setup)

    own = selection.data() | {
        "T": T.tolist(),
        "omega": None if omega is None else mesh.tolist(),
        "matsubara": indices.tolist() if np.ndim(matsubara) else len(indices),
        "along": {name: change.data() for name, change in changes.items()} or None,
        "self_energy": self_energy,
        "broadening": b,
        "thermal_width": width,
        "raw": raw,
    }
    defaults = {"broadening": broadening, "orbital": orbital, "channel": channel}
    derived = [name for name, value in defaults.items() if value is None]
    derived += ["correlators"] if correlators is None else []
    settings, jet = describe(setup, "green", own, derived), 1 + len(setup.wrt)
    bins = [Bins(float(t), top) for t in np.atleast_1d(T)]
    wanted = sweeps.Wanted(plan.probes, plan.correlators, plan.averages, bins, indices)
    per_correlator = sum(2 * (x.half + len(indices) + len(mesh)) for x in bins) * (
        1 + setup.complex
    )
    results = sweep(
        setup,
        partial(sweeps.correlators, wanted=wanted, budget=chosen.memory),
        settings,
        numbers=jet * len(plan.correlators) * per_correlator,
        complete=True,
        matrices=jet * (2 + 3 * len(plan.probes) + 3 * len(plan.correlators)),
        corrected=selection.corrected(bool(changes)),
    )
    spectra = Spectra(plan, selection.leads, changes, mesh, len(selection.spins), raw, anchored)
    builder = Builder(setup, results, settings)
    _add_variables(builder, spectra, [Kernel(x, b, width) for x in bins], bool(T.ndim))
    spins = [spin or "spinless" for spin in selection.spins]
    run = builder.build({"spin": spins, "omega": mesh, "n": indices, "pole": bins[0].edges()}, T=T)
    if spectra.omitted:
        run.attrs["omitted"] = "\n".join(f"{k}: {v}" for k, v in sorted(spectra.omitted.items()))
    if omega is None and "Sigma" in run and (abs(run.A.integrate("omega") - 1) > _LOST).any():
        warnings.warn(
            "A does not integrate to 1 on the default mesh: it has a peak narrower than the mesh, "
            "such as a bound state outside the band. self_energy=False broadens those too",
            _checks.NumericalWarning,
            stacklevel=2,
        )
    return run
