"""The solver's side of the map: its models from Γ, and Σ and the averages from its results."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

import xnrg

from .._models.atom import flipped
from .._types import Keywords
from ._bands import Bands
from ._free_band import FLOOR
from ._on_site import Move, total

SPINS = ("up", "down")
_TRACE = 1e-3  # of the floor of Γ
_STEP = 1e-5  # of a coupling of the lattice, over the width


class Solved(NamedTuple):
    """What the impurities give, or its tangents, or its errors. Each ends in [site, ..., spin].

    For the averages, the second spin is the same operator with all spins flipped.
    """

    Sigma: np.ndarray
    Sigma_matsubara: np.ndarray
    Z: np.ndarray
    n: np.ndarray  # of each element
    double: np.ndarray  # of each band
    terms: np.ndarray  # of the site's H
    inner: np.ndarray  # the charge and 2 S_z of what does not hop
    observed: np.ndarray


class _Source(NamedTuple):
    """A field of `Solved` is the sum of a run's variable times `picks` [..., spin, *dims]."""

    name: str
    dims: tuple[str, ...]
    picks: np.ndarray


class Impurities:
    def __init__(self, bands: Bands) -> None:
        self.bands, self.site, self.elements = bands, bands.site, bands.elements
        self.is_matrix = bool(bands.elements.between)

    @property
    def solved_sites(self) -> range:
        """Those that are not another with its spins flipped."""
        return range(1 if self.bands.flips_to_other_site else self.bands.shape[0])

    def _bilinears(self, spin: str) -> "list[xnrg.Operator]":
        """ψ† P ψ for each element's pattern."""
        psi = [getattr(d, spin) for d in self.site.orbitals]
        psi += [d.down.dag for d in self.site.orbitals if self.elements.nambu]
        return [
            total(complex(x) * psi[a].dag * psi[b] for (a, b), x in np.ndenumerate(pattern) if x)
            for pattern in self.elements.patterns
        ]

    @cached_property
    def _levels(self) -> "list[xnrg.Operator]":
        """The operators that the lattice's `levels` multiply. A hole's is in its particle's."""
        if self.elements.nambu:
            return [d.n for d in self.site.orbitals]
        return [up + down for up, down in zip(*map(self._bilinears, SPINS), strict=True)]

    def _in_solver(self, values: np.ndarray) -> np.ndarray:
        """From [..., element, spin] to matrices over each orbital's two spins, or Nambu parts."""
        matrices, count = self.elements.matrices(values), len(self.site.orbitals)
        if self.elements.nambu:
            order = np.arange(2 * count).reshape(2, count).T.ravel()
            return matrices[..., 0, order, :][..., order]
        blocks = np.einsum("...sab,st->...asbt", matrices[..., [0, -1], :, :], np.eye(2))
        return blocks.reshape(*values.shape[:-2], 2 * count, 2 * count)

    def _for_bath(self, values: np.ndarray) -> np.ndarray:
        """The same, with one spin for both where that will do."""
        matrices = self._in_solver(values)
        return matrices[..., ::2, ::2] if self._indices == "channel" else matrices

    @property
    def _indices(self) -> str:
        return (
            "nambu" if self.elements.nambu else "channel" if self.bands.is_paramagnetic else "spin"
        )

    def extents(self, Gamma: np.ndarray) -> np.ndarray:
        """For each component, the Γ whose tails end its bath. A matrix has one for all."""
        if not self.is_matrix:
            return Gamma
        return np.broadcast_to(Gamma.max(axis=(-2, -1), keepdims=True), Gamma.shape)

    def _table(self, Gamma: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `values` of one site as matrices, on the nodes of its bath."""
        band = self.bands.widest
        nodes, columns = band.support(Gamma.max(axis=(1, 2))), values.reshape(len(values), -1).T
        own = np.transpose([np.interp(nodes, band.omega, x) for x in columns])
        return nodes, self._for_bath(own.reshape(-1, *values.shape[1:]))

    def _baths(self, Gamma: np.ndarray) -> Keywords:
        if self.is_matrix:
            band, unit = self.bands.widest, self.elements.unit
            # With a trace of pairs, a Nambu matrix has derivatives even in the normal state.
            trace = _TRACE * np.sign(band.omega)[:, None, None] if self.elements.nambu else 0.0
            floor = FLOOR * band.width * (unit + (1 - unit) * trace)
            table: Keywords = {"indices": self._indices}
            matrix = xnrg.MatrixHybridization(*self._table(Gamma, Gamma + floor), **table)
            return xnrg.hybridize(self.site.orbitals, matrix, suffix="_bath")
        terms: Keywords = {}
        for b, (d, band) in enumerate(zip(self.site.orbitals, self.bands.free, strict=True)):
            bath: xnrg.Hybridization | xnrg.SpinDependent = band.bath(Gamma[:, b, 0])
            if not np.array_equal(Gamma[:, b, 0], Gamma[:, b, -1]):
                bath = xnrg.SpinDependent(bath, band.bath(Gamma[:, b, -1]))
            terms |= xnrg.hybridize(d, xnrg.Channel(f"f_bath{b + 1}", bath), suffix=f"_bath{b + 1}")
        return terms

    def direction(self, Gamma: np.ndarray, change: np.ndarray) -> Keywords:
        """A δΓ of one site, for `along`."""
        if not self.is_matrix:
            return {
                f"f_bath{b + 1}:{spin}": band.direction(Gamma[:, b, s], change[:, b, s])
                for b, band in enumerate(self.bands.free)
                for s, spin in zip((0, -1), SPINS, strict=True)
            }
        (nodes, matrices), found = self._table(Gamma, change), {}
        for a, b in zip(*np.triu_indices(matrices.shape[-1]), strict=True):
            for suffix, values in (("", matrices[:, a, b].real), ("i", matrices[:, a, b].imag)):
                if values.any() or (a == b == 0 and not suffix):
                    found[f"{a + 1}_{b + 1}{suffix}"] = nodes, values
        return found

    def _moved_by(self, move: Move, site: int) -> "xnrg.Operator":
        own = self.site.operators | {"mu": -self.site.N}
        found = total(x * own[name] for name, x in move.items() if name in own)
        h = _STEP * self.bands.widest.width
        above, below = (self.bands.sums.shifted(move, x).levels[site, :, 0] for x in (h, -h))
        slopes = ((above - below) / (2 * h)).tolist()
        return found + total(x * op for x, op in zip(slopes, self._levels, strict=False))

    def model(
        self, Gamma: np.ndarray, mu: float, site: int, moves: Sequence[Move] = ()
    ) -> "xnrg.Model":
        """That of one site. Each move is a coupling, "move0" and so on, which is zero."""
        own, levels = self.site, self.bands.sums.levels[site, :, 0]
        terms = {f"local_{name}": (x, own.operators[name]) for name, x in own.values.items()}
        terms |= {f"level{e}": (levels[e], x) for e, x in enumerate(self._levels)}
        terms |= {f"move{i}": (0.0, self._moved_by(x, site)) for i, x in enumerate(moves)}
        if self.elements.nambu:  # the solver then measures the holes, even if no pairs are left
            terms["pairs"] = 0.0, total(map(xnrg.pairing, own.orbitals))
        terms |= {"mu": (mu, -own.N)} | self._baths(Gamma[:, site])
        return xnrg.Model(terms, observables=self._measured[0])

    @cached_property
    def _measured(self) -> "tuple[dict[str, xnrg.Operator], list[_Source]]":
        """The distinct operators to average, and where each field of averages finds its own."""
        own, norms = self.site, self.elements.norms.tolist()
        groups = [
            [x / norm for x, norm in zip(self._bilinears("up"), norms, strict=True)],
            [d.n_up * d.n_down for d in own.orbitals],
            list(own.operators.values()),
            [total(d.n for d in own.others), 2 * (own.Sz - total(d.Sz for d in own.orbitals))],
            list(own.observed.values()),
        ]
        distinct: list[xnrg.Operator] = [xnrg.Operator()]

        def place(operator: "xnrg.Operator") -> int:
            known = (i for i, x in enumerate(distinct) if repr(x - operator) == "0")
            if (index := next(known, len(distinct))) == len(distinct):
                distinct.append(operator)
            return index

        places = [[(place(x), place(flipped(x))) for x in group] for group in groups]
        rows = np.eye(len(distinct))[:, 1:]  # the zero operator needs no measuring
        picks = [rows[np.array(x, int).reshape(-1, 2)[:, : self.bands.spins]] for x in places]
        named = {f"average{i}": x for i, x in enumerate(distinct[1:])}
        return named, [_Source("expectation", ("observable",), x) for x in picks]

    @cached_property
    def _orbitals(self) -> list[str]:
        """The names of those whose Σ the solver finds."""
        own = self.bands.stand_ins[: len(self.site.orbitals)]
        return [self.site.orbitals[b].name for b in sorted(set(own))]

    @cached_property
    def _labels(self) -> Keywords:
        """Those of the runs' axes, in the order of the `_sources`."""
        if not self.is_matrix:
            return {"orbital": self._orbitals}
        second = "†↓" if self.elements.nambu else "↓"
        rows = [name + mark for name in self._orbitals for mark in ("↑", second)]
        return {"row": rows, "column": rows}

    @cached_property
    def _sources(self) -> list[_Source]:
        _, count, spins = self.bands.shape
        if self.is_matrix:
            units = np.eye(count * spins).reshape(count, spins, count, spins)
            patterns = self._in_solver(units).conj()
            picks = patterns / (np.abs(patterns) ** 2).sum(axis=(2, 3), keepdims=True)
            of_rows = np.einsum("esaa->esa", picks)[self.elements.rows].real
            names = "Sigma_matrix", "Sigma_matrix_matsubara"
            found = [_Source(name, ("row", "column"), picks) for name in names]
            return [*found, _Source("Z_diagonal", ("row",), of_rows), *self._measured[1]]
        merged = np.equal.outer(self.bands.stand_ins, sorted(set(self.bands.stand_ins)))
        picks = np.einsum("bo,st->bsot", merged, np.eye(spins, 2))
        found = [_Source(x, ("orbital", "spin"), picks) for x in ("Sigma", "Sigma_matsubara", "Z")]
        return [*found, *self._measured[1]]

    @property
    def asked(self) -> Keywords:
        """What the solver is to measure."""
        matrix = {"orbital": False, "correlators": [], "matrix": self._orbitals}
        own = matrix if self.is_matrix else {"orbital": self._orbitals}
        return own | {"observe": list(self._measured[0])}

    def solve(self, Gamma: np.ndarray, mu: float, **more: str) -> list[xr.Dataset]:
        models = [self.model(Gamma, mu, site) for site in self.solved_sites]
        return [self.bands.widest.green(model, **self.asked | more) for model in models]

    def read(self, runs: list[xr.Dataset], pattern: str = "{}") -> Solved:
        """The variables whose names fit a `pattern`. With "d_{}" the axis `wrt` comes first."""
        runs, fields = [run.sel(self._labels) for run in runs], []
        for name, dims, picks in self._sources:
            picks = np.abs(picks) if "error" in pattern else picks
            own = (run[pattern.format(name)] for run in runs)
            arrays = [x.transpose("wrt", ..., *dims, missing_dims="ignore").values for x in own]
            last = list(range(-len(dims), 0))
            sites = [np.tensordot(x, picks, (last, last)) for x in arrays]
            sites += [sites[0][..., ::-1]] if self.bands.flips_to_other_site else []
            fields.append(np.stack(sites, axis=-3))
        return Solved(*fields)

    def weights_of_runs(self, weights: Solved) -> list[Keywords]:
        """The transpose of `read`, for separate bands."""
        found: list[Keywords] = [{} for _ in self.solved_sites]
        for (name, dims, picks), values in zip(self._sources, weights, strict=True):
            if self.bands.flips_to_other_site:
                values = values[..., :1, :, :] + values[..., 1:, :, ::-1]
            for site, own in enumerate(found):
                on_run = np.tensordot(values[..., site, :, :], picks, 2)
                last = range(-len(dims), 0)
                own[name] = own.get(name, 0.0) + np.moveaxis(on_run, last, range(len(dims)))
        return found
