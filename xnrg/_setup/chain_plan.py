"""The chains of one call: their mesh, their length, and the iteration at which each site comes."""

import math
from collections.abc import Sequence

import numpy as np

from .._baths.bands import baths_in, is_explicit
from .._baths.chain import ChainEnds, check_length, scale
from .._baths.ladder import Ladder
from .._baths.ladders import Resolution, explicit_ladder, ladder_of
from .._baths.matrix import MatrixBath
from .._baths.matrix_ladder import hard_gap
from .._baths.matrix_table import MatrixHybridization
from .._baths.mesh_options import DEFAULT_N, MAX_LAMBDA, MIN_LAMBDA
from .._baths.schedule import fitted_lambda, lags
from .._checks import TruncationWarning, warn
from .._engine.site import CrossTerms
from .._models.model import Model, channels_of, fock_of, terms_of
from .._options.parsed import Options
from .chains import Chains, reaching
from .cross import Strand, as_columns, modes_of, scheduled, strands_of, uniform_terms

_BELOW_GAP = 1e-10  # the lowest ω_N over a gap


def has_band(model: Model) -> bool:
    """Whether z and N are free, as they are not for an explicit chain."""
    return not any(is_explicit(b) for c in channels_of(model) for b in baths_in(c.bath))


def _explicit(strands: Sequence[Strand]) -> dict[int, Ladder]:
    """The chains that were given as such, by the index of their strand."""
    ladders = (explicit_ladder(strand.bath, strand.spinful) for strand in strands)
    return {i: ladder for i, ladder in enumerate(ladders) if ladder is not None}


def _is_cut(model: Model, options: Options, explicit: dict[int, Ladder]) -> bool:
    """Whether the run can discard states before its last step."""
    sites = options.N or min((len(x.hoppings) for x in explicit.values()), default=DEFAULT_N)
    states = math.log2(fock_of(model).size) + len(modes_of(model)) * (sites - 1)
    return options.keep_energy is not None or states > math.log2(np.min(options.keep))


def with_mesh_of_chains(model: Model, options: Options) -> Options:
    """Lambda and z, unless the user gave them, take the values that go with explicit chains."""
    explicit = _explicit(strands := strands_of(model))
    origins = [ladder.origin for ladder in explicit.values() if ladder.origin]
    made = {origin.Lambda for origin in origins}
    if made and "Lambda" in options.given:
        made.add(options.Lambda)
    if len(made) > 1:
        raise ValueError(
            f"Lambda must have one value, but the chains and the call have {sorted(made)}: "
            "a chain from wilson_chain keeps the mesh that it was made on"
        )
    if not made and _is_cut(model, options, explicit) and "Lambda" not in options.given:
        made = {
            x for x in map(fitted_lambda, explicit.values()) if x and MIN_LAMBDA <= x <= MAX_LAMBDA
        }
        made = {min(made)} if made and abs(min(made) / options.Lambda - 1) > 0.05 else set()
    if made:
        options = options.changed(Lambda=made.pop())
    shifts = {origin.z for origin in origins}
    if len(origins) == len(strands) and len(shifts) == 1 and "z" not in options.given:
        options = options.changed(z=np.array(shifts.pop()))
    return options


def _arrivals(row: list[Ladder], mesh: Resolution, cut: bool) -> list[np.ndarray]:
    """The iteration of each site of each strand. A typed chain waits only for another."""
    waits = [
        lags(x, mesh.D, mesh.Lambda, mesh.z) if cut or x.origin else np.zeros(len(x.hoppings), int)
        for x in row
    ]
    if not any(ladder.origin for ladder in row):
        common = min(int(lag[-1]) if len(lag) else 0 for lag in waits)
        waits = [np.maximum(lag - common, 0) for lag in waits]
    return [np.arange(1 + len(lag)) + np.append(0, lag) for lag in waits]


def _earliest(arrivals: Sequence[np.ndarray]) -> np.ndarray:
    """For each site, its first iteration in any of several chains, which a gap must not part."""
    if len({len(x) for x in arrivals}) > 1:
        raise ValueError("a hard gap ends this chain at another site for each z: pass a single z")
    return np.min(arrivals, axis=0)


def _check_fall(chains: Chains, built: list[list[Ladder]], Lambda: float) -> None:
    """Truncation needs each new site to be a small perturbation of the states that it drops."""
    first = 3 if len(chains.modes) <= 2 else 2  # the first hopping that is likely to follow a cut
    for row, present, omega in zip(built, chains.present, chains.scale, strict=True):
        for chain, strand in zip(row, chains.strands, strict=True):
            arrives = present[1:, strand.modes[0]]
            t = chain.sizes[: np.count_nonzero(arrives)]
            n = np.arange(first, len(t))
            if (rising := n[t[n] > 3 * np.maximum(t[n - 1], t[n - 2])]).size:
                problem = (
                    f"rise again at t_{rising[0]}, where states have been discarded, so the cut is "
                    "poor. Raise keep, and compare"
                )
            elif chain.origin is None and (t > 1.5 * Lambda * omega[1:][arrives]).any():
                fit = fitted_lambda(chain)
                problem = (
                    f"fall off more slowly than ω_N at Lambda = {Lambda:g} and D = {chains.D:g}, "
                    "so the temperatures and the cut do not fit them. Give the chain its own D, "
                    "and pass its " + (f"Lambda={fit:g}" if fit else "Lambda")
                )
            else:
                continue
            warn(f"the chain's hoppings {problem}", TruncationWarning)
            return


def _length(model: Model, options: Options, D: float, ends: list[int]) -> int:
    """The last iteration N. `ends` holds those at which the explicit chains are used up."""
    gaps = [float(np.max(x.value.values)) for x in terms_of(model).values() if x.role == "gap"]
    gaps += [hard_gap(x.bath) for x in strands_of(model) if isinstance(x.bath, MatrixHybridization)]
    longest = reaching(D, options, _BELOW_GAP * max(gaps)) if any(gaps) else 2**31
    N = min(min(ends, default=DEFAULT_N), longest) if options.N is None else options.N
    if options.T_min is not None:
        N = reaching(D, options, options.T_min * options.beta_bar)
    check_length(D, options.Lambda, N, "N" if options.T_min is None else "T_min")
    if longest < N:
        raise ChainEnds(
            f"N = {N} is too long for this gap: beyond N = {longest}, ω_N is lost in its rounding"
        )
    if min(ends, default=N) < N:
        raise ValueError(f"N = {N} is longer than the given chain, of N = {min(ends)}")
    if isinstance(options.keep, list) and len(options.keep) != N + 1:
        raise ValueError(f"keep must list N + 1 = {N + 1} counts, not {len(options.keep)}")
    return N


def chains_of(model: Model, options: Options, one_schedule: bool = False) -> Chains:
    """On the mesh of `with_mesh_of_chains`. `one_schedule` lets all z share one batch."""
    modes, strands, zs = modes_of(model), strands_of(model), np.atleast_1d(options.z).tolist()
    D, explicit = max(strand.bath.D for strand in strands), _explicit(strands)
    cut = _is_cut(model, options, explicit)

    def built_for(N: int) -> tuple[list[Resolution], list[list[Ladder]], list[list[np.ndarray]]]:
        meshes = [Resolution(D, options.Lambda, z, options.discretization, N) for z in zs]
        rows = [[ladder_of(x.bath, x.spinful, mesh) for x in strands] for mesh in meshes]
        return meshes, rows, [_arrivals(*x, cut) for x in zip(rows, meshes, strict=True)]

    ends = [int(row[i][-1]) for row in (built_for(0)[2] if explicit else []) for i in explicit]
    N = _length(model, options, D, ends)
    meshes, built, schedules = built_for(N)
    if one_schedule:
        schedules = [[_earliest(x) for x in zip(*schedules, strict=True)]] * len(zs)
    present, sizes = np.zeros((len(zs), N + 1, len(modes)), bool), np.zeros((len(zs), N))
    for z, i in np.ndindex(len(zs), len(strands)):
        iterations = schedules[z][i][schedules[z][i] <= N]
        present[z][np.ix_(iterations, np.array(strands[i].modes))] = True
        later = iterations[1:] - 1
        sizes[z, later] = np.maximum(sizes[z, later], built[z][i].sizes[: len(later)])
    links = scheduled(present[:, 1:], strands, [[x.links for x in row] for row in built])
    sites = scheduled(present, strands, [[x.sites for x in row] for row in built])
    link_terms, site_terms = tuple(links.coefficients(False)), tuple(sites.coefficients(True))
    joined = tuple(strand.modes for strand in strands if isinstance(strand.bath, MatrixBath))
    factors = {
        m: x.share * own.factor for x, own in zip(strands, built[0], strict=True) for m in x.modes
    }
    chains = Chains(
        D=D,
        N=N,
        modes=modes,
        strands=strands,
        meshes=meshes,
        hopping=as_columns(links, link_terms, len(zs)),
        onsite=as_columns(sites, site_terms, len(zs)),
        present=present,
        scale=scale(D, options.Lambda, np.array(zs)[:, None], np.arange(N + 1)),
        weights={mode: math.sqrt(factors[m]) for m, mode in enumerate(modes)},
        whole=ends == [N] * (len(strands) * len(zs)),
        folded=any(ladder.origin and ladder.origin.folded for row in built for ladder in row),
        sizes=sizes,
        cross=CrossTerms(link_terms, site_terms, uniform_terms(model, modes), joined),
        blocks=np.concatenate([links.nambu(), sites.nambu()]) if joined else None,
    )
    if cut:
        _check_fall(chains, built, options.Lambda)
    return chains
