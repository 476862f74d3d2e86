"""Occupations, energies and the functions on Matsubara frequencies, from both sides of the map."""

import numpy as np

from ._bands import Bands
from ._free_band import Findings
from ._impurity import Solved
from ._sums import Summed

ENERGIES = ("kinetic_energy", "interaction_energy", "level_energy")


def _double_slope(n: np.ndarray, double: np.ndarray) -> np.ndarray:
    """dD/dn is n/2 for free electrons, and goes to 0 or 1 where D or the empty state is rare."""
    full, empty = np.sqrt(np.maximum([double, 1 - n + double], 1e-300))
    return full / (full + empty)


def _energies(
    bands: Bands, solved: Solved, summed: Summed, found: Findings, uncorrelated: np.ndarray
) -> Findings:
    """Those of the site's terms follow the corrections of the occupations."""
    site, sums, occupation = bands.site, bands.sums, found["occupation"]
    each, parts = 2 / bands.spins, dict.fromkeys(ENERGIES, 0.0)
    correction = np.tensordot(sums.shares, occupation - solved.n, 1) * bands.elements.norms[:, None]
    for (name, value), mean in zip(
        site.values.items(), sums.shares @ solved.terms[..., 0], strict=True
    ):
        own = bands.copies * np.sum(bands.in_elements(site.one_particle(name)) * correction)
        if name == site.hubbard:
            mean += sums.shares @ (found["double_occupancy"] - solved.double[..., 0]).sum(axis=1)
        parts["level_energy" if name in site.fields else "interaction_energy"] += value * mean + own
    fields = site.outer_field * np.array([0.5, -0.5])[: bands.spins]
    outer = (sums.uncorrelated_levels[:, None] + fields) * uncorrelated
    parts["level_energy"] += each * bands.per_site(sums.levels * occupation, outer).sum()
    parts["level_energy"] += bands.origin * found["filling"]
    parts["kinetic_energy"] = bands.copies * bands.matsubara_sum(summed.kinetic).sum()
    return parts


def averages(bands: Bands, solved: Solved, summed: Summed) -> Findings:
    """The impurity's ⟨n⟩ errs where its discretized bath misses sharp structure, which is at weak
    coupling. The lattice's Matsubara sum errs with Σ, which is at strong coupling. So the two are
    mixed with the weight Z²."""
    count, each, shares = len(bands.free), 2 / bands.spins, bands.sums.shares
    of_lattice, uncorrelated = bands.occupations(summed)
    # Z has no value where Σ is mostly hopping to an orbital that is no Fermi liquid.
    weight = 0.0 if bands.half_filled else np.minimum(np.nan_to_num(solved.Z), 1.0) ** 2
    occupation = solved.n + weight * (of_lattice - solved.n)
    n, electrons = (each * x[:, :count].sum(axis=-1) for x in (solved.n, occupation))
    double, (charge, moment) = solved.double[..., 0], solved.inner[..., 0].T
    by_spin, shown = bands.per_site(occupation, uncorrelated), slice(bands.widest.shown)
    found = {
        "Z": solved.Z,
        "occupation": occupation,
        "double_occupancy": double + _double_slope(n, double) * (electrons - n),
        "filling": each * by_spin.sum() + shares @ charge,
        "G_matsubara": summed.G[shown],
        "Sigma_matsubara": solved.Sigma_matsubara[shown],
    }
    if bands.spins == 2:
        found["magnetization"] = by_spin[0] - by_spin[1] + shares @ moment
    if bands.neel:
        moments = (occupation[:, :count, 0] - occupation[:, :count, 1]).sum(axis=1) + moment
        found["staggered_magnetization"] = moments @ [0.5, -0.5]
    found |= {"occupation_uncorrelated": uncorrelated} if uncorrelated.size else {}
    found |= {"expectation": solved.observed[..., 0]} if solved.observed.size else {}
    parts = _energies(bands, solved, summed, found, uncorrelated)
    return found | parts | {"energy": np.sum(list(parts.values()))}


def results(bands: Bands, solved: Solved, mu: float) -> Findings:
    """All of one iteration, with the `next` Γ."""
    summed = bands.sums.summed(bands.on_matsubara(solved.Sigma_matsubara, mu))
    found = bands.close(solved.Sigma, mu) | averages(bands, solved, summed)
    if bands.filling is not None:
        # A loop misses it a little, which an absolute μ would magnify. No derivative has this
        # term: that in μ is to change the filling, and the others keep it.
        missing = (bands.origin + mu) * (bands.filling - found["filling"])
        found |= {name: found[name] + missing for name in ("level_energy", "energy")}
    if bands.site.is_free:  # Wick's theorem
        own = found["occupation"][:, : len(bands.free)]
        found["double_occupancy"] = own[..., 0] * own[..., -1]
    return found
