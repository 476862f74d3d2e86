"""The entropy of the lattice, from one solution.

The grand potential is that of the impurity, plus Tr ln G_imp - Σ_k Tr ln G_k. It is stationary in Σ
and in Δ, so only its explicit dependence on T counts. With the entropy s(ω) of one free level,

    S = S_imp + ∫ dω s(ω) (-1/π) Im Tr [G dΔ/dω + G of the uncorrelated orbitals].
"""

import inspect
from typing import NamedTuple

import numpy as np

import xnrg

from ._bands import Bands
from ._derived import Solution, uncorrelated_spectra
from ._estimates import relative_error
from ._free_band import Findings, holding_truncation_warnings
from ._impurity import Impurities
from ._sums import Arguments

# The solver has no derivative of its entropy along a δΓ. So that is differenced, with a step
# of this share of Γ, which is large beside the jumps that the cut makes.
_STEP = 0.05


class WithError(NamedTuple):
    value: float
    error: float


def _of_impurities(bands: Bands, Gamma: np.ndarray, mu: float) -> WithError:
    impurities, known = Impurities(bands), inspect.signature(xnrg.thermal).parameters
    options = {name: x for name, x in bands.widest.options.items() if name in known}
    Gamma, found = bands.elements.at_least(Gamma, 0.0), []
    for site in impurities.solved_sites:
        with holding_truncation_warnings():
            run = xnrg.thermal(impurities.model(Gamma, mu, site), T=bands.widest.T, **options)
        run = xnrg.z_average(run) if "z" in run.dims else run
        found.append([run.entropy_imp.item(), run.entropy_imp_error.item()])
    shares = [1.0] if bands.flips_to_other_site else bands.sums.shares
    return WithError(*np.dot(shares, found))


def _of_lattice(bands: Bands, at: Arguments, every: int = 1) -> np.ndarray:
    """The integral, from `every` so many frequencies."""
    from scipy.special import entr, expit

    omega, T, closed = bands.widest.omega[::every], bands.widest.T, bands.sums.close(at)
    G, Delta = closed["G"][::every], closed["Delta"][::every]
    middle = (omega[1:] + omega[:-1]) / (2 * T)
    weights = entr(expit(middle)) + entr(expit(-middle))
    states = -((G[1:] + G[:-1]) / 2 * np.diff(Delta, axis=0)).imag / np.pi
    found = np.einsum("w,i,e,wies->", weights, bands.sums.shares, bands.elements.norms, states)
    if bands.sums.uncorrelated_levels.size:
        A = uncorrelated_spectra(bands, at)[::every].sum(axis=(1, 2)) / bands.sums.sites_in_cell
        found += weights @ ((A[1:] + A[:-1]) / 2 * np.diff(omega))
    return np.asarray(bands.copies * found)


def entropy(solution: Solution) -> Findings:
    bands, found = solution.bands, solution.found
    Gamma, mu, width = found["Gamma"], float(found["mu"]), bands.widest.width
    impurity, lattice = _of_impurities(bands, Gamma, mu), _of_lattice(bands, solution.arguments)
    quadrature = abs(_of_lattice(bands.with_coarser_sums(), solution.arguments, 2) - lattice)
    # Where a free moment gives most of it, the entropy does not follow the error of Z.
    share = min(relative_error(found), 1.0) * min(abs(lattice), abs(impurity.value + lattice))
    results = {
        "entropy": impurity.value + lattice,
        "entropy_error": impurity.error + quadrature + share,
    }
    if not solution.wrt:
        return results
    slopes, roughness = solution.slopes(_of_lattice), np.zeros(len(solution.wrt))
    scales = bands.elements.scales(Gamma) + width / 5
    for i, move in enumerate(solution.moves):
        change = found["d_Gamma"][..., i]
        step = _STEP / max(np.abs(change / scales).max(), *(abs(x) / width for x in move.values()))
        above, below = (
            _of_impurities(bands.shifted(move, h), Gamma + h * change, mu + h * move["mu"]).value
            for h in (step, -step)
        )
        slopes[i] += (above - below) / (2 * step)
        roughness[i] = abs(above + below - 2 * impurity.value) / (2 * step)
    relative = results["entropy_error"] / max(abs(results["entropy"]), 1e-300)
    return results | {
        "d_entropy": slopes,
        "d_entropy_error": roughness + 2 * relative * abs(slopes),
    }


def specific_heat(own: Findings, warmer: Findings, colder: Findings, step: float) -> Findings:
    """T dS/dT, from solutions a `step` apart in ln T."""
    found: Findings = {}
    for d in ("", "d_") if all("d_entropy" in x for x in (own, warmer, colder)) else ("",):
        middle, above, below = (x[f"{d}entropy"] for x in (own, warmer, colder))
        value = (above - below) / (2 * step)
        # A smooth error of S passes into C as it is. Jumps show in the second difference, beyond
        # the curvature of an S that is linear in T.
        jumps = np.abs(above + below - 2 * middle - step**2 * value) / (2 * step)
        found |= {
            f"{d}specific_heat": value,
            f"{d}specific_heat_error": own[f"{d}entropy_error"] + jumps,
        }
    return found
