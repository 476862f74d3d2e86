"""From the binned weights of `green` to its result variables, at one temperature."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._observables.bins import Bins
from ..._observables.broadening import Kernel
from ..._observables.probes import WARMER, Measurement
from ..._observables.self_energy import (
    HARTREE,
    LEFT,
    MATRIX,
    RIGHT,
    anchor,
    causal,
    matrix_anchor,
    matrix_self_energy,
    misplaced_share,
    plain_matrix_estimator,
    plus,
    product,
    reciprocal,
    self_energy,
    with_causal_green,
)
from ..._setup.changes import Changes
from ..._setup.leads import Leads
from ..._setup.setup import Setup
from ..._types import Arrays
from ..quantity import quantities
from .base import Correlator, Ingredients, Spectral, omit, spectral_of
from .gapped import MOVING_EDGE, GappedPoles, moves_a_gap
from .transport import fermi_moments

_PROPORTIONAL = 0.02  # how much one lead's share of Γ may vary under the Fermi function


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray  # [point, jet, *dims]
    quantity: Spectral


Variables = dict[str, Variable]


@dataclass
class Snapshot:
    """The `variables` at one temperature, and what else the same weights say of their errors."""

    given: Ingredients
    variables: Variables = field(default_factory=dict)
    sharper: Variables = field(default_factory=dict)  # on the real axis, by the next order
    third: Variables = field(default_factory=dict)  # the same, by the kernel's third order
    anchor: np.ndarray | None = None  # [point, jet, spin]: how far truncation has shifted Re Σ


@dataclass
class Linear:
    """What the variables are made of, as [point, jet, ...]: sums over the poles, and the leads.

    The sums are over correlators, and then the edges, `omega`, n, or the rungs of the ladder.
    `currents` ends in [3, temperature], and `delta` in [spin, omega].
    """

    weights: np.ndarray
    broadened: np.ndarray | None = None
    matsubara: np.ndarray | None = None
    ladder: np.ndarray | None = None
    totals: np.ndarray | None = None
    averages: np.ndarray | None = None
    currents: np.ndarray | None = None
    delta: np.ndarray | None = None
    level: np.ndarray | None = None


def rungs(bins: Bins) -> np.ndarray:
    """Up to where nothing is left, so that the bound on the poles does not matter."""
    return np.pi * bins.T * 2.0 ** np.arange(25 + max(0, np.log2(bins.top / bins.T)))


@dataclass
class Spectra:
    """`omitted` collects the reason for each variable that is left out, or NaN somewhere."""

    setup: Setup
    measurement: Measurement
    leads: list[Leads]
    changes: dict[str, Changes]
    omega: np.ndarray
    spins: int
    raw: bool
    anchored: bool
    extrapolated: bool  # whether the broadening is of higher order
    omitted: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        setup = self.setup
        self.leads = self.leads[
            : len(self.measurement.rows.get("G", ()))
        ]  # the spins that are computed
        # Both masks are [point, jet]. No continuous bath goes with one chain coefficient's change.
        self.jumps = np.zeros((setup.grid.size, 1 + len(setup.wrt)), bool)
        self.on_chain = np.zeros_like(self.jumps)
        for leads in self.leads:
            self.jumps[:, 1:] |= leads.leaves_delta()
        for a, name in enumerate(setup.wrt):
            moves_local = setup.differentiation.sources.directions[(a,)].local.any()
            self.on_chain[:, 1 + a] = name not in setup.of_band and not moves_local
            if name in self.changes:
                self.jumps[:, 1 + a] |= any(x.mixes for x in self.changes[name].elements)
        self.without_delta = self.on_chain | self.jumps  # G then changes as its poles do

    def anywhere(self, mask: str) -> np.ndarray:
        """[point]: whether a mask of `Leads` holds for either spin."""
        return np.any([getattr(leads, mask) for leads in self.leads], axis=0)

    def omit(self, name: str, values: np.ndarray, where: np.ndarray, reason: str) -> np.ndarray:
        return omit(self.omitted, name, values, where, reason)

    def delta(self, omega: np.ndarray) -> np.ndarray:
        """[point, jet, spin, omega]."""
        wrt, found = self.setup.wrt, []
        for leads in self.leads:
            changes = {
                1 + wrt.index(name): (change.area, change.hybridization(omega))
                for name, own in self.changes.items()
                for mode, change in own.by_mode.items()
                if leads.in_delta[:, mode].any()
            }
            found.append(leads.delta(omega, changes))
        return np.stack(found, axis=2)

    def _dyson(self, direct: np.ndarray, sigma: np.ndarray, linear: Linear) -> np.ndarray:
        assert linear.level is not None and linear.delta is not None
        frequency = self.omega + 1e-30j * self.setup.chains.D
        G = reciprocal(plus(frequency, -linear.level[..., None] - linear.delta - sigma))
        no_delta = self.anywhere("on_a_chain") | self.anywhere("gapped")
        no_delta = no_delta[:, None] | self.without_delta
        return np.where(no_delta[..., None, None], direct, G)

    def window(self, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
        """The edges near the Fermi level; and π (-f') (ω/T)^k there, as [3, edge, temperature]."""
        window, moments = fermi_moments(bins, self.setup.options.Lambda)
        return window, self.spins / 2 * np.pi * moments

    def _first_share(self, omega: np.ndarray) -> np.ndarray:
        """[point, jet, spin, omega]: the share of Γ that the first of two leads has."""
        first, whole = (
            -np.stack([leads.delta(omega, {}, only) for leads in self.leads], axis=2).imag
            for only in (True, False)
        )
        return product(first, reciprocal(np.where(whole[:, :1] > 0, whole, 1.0)))

    def passing(self, omega: np.ndarray) -> np.ndarray:
        """[point, jet, spin, omega]: 4 Γ_L Γ_R/(Γ_L + Γ_R). One lead stands for two equal ones."""
        Gamma = -self.delta(omega).imag
        # The poles in the middle bin do not lie on a van Hove singularity at ω = 0.
        for i in np.flatnonzero(omega[1:-1] == 0) + 1:
            beside = Gamma[..., i - 1] + Gamma[..., i + 1]
            Gamma[..., i] = np.where(
                Gamma[:, :1, :, i] > 0.6 * beside[:, :1], beside / 2, Gamma[..., i]
            )
        if not (two := self.anywhere("two_terminals")).any():
            return Gamma
        share = self._first_share(omega)
        both = product(4 * Gamma, product(share, plus(1.0, -share)))
        return np.where(two[:, None, None, None], both, Gamma)

    def unlike_leads(self, T: float) -> np.ndarray:
        """[point]: Meir and Wingreen's formula in A alone needs leads in proportion."""
        if not (two := self.anywhere("two_terminals")).any():
            return two
        omega = T * np.array([-2.0, -0.5, 0.5, 2.0])
        share = self._first_share(omega)[:, 0]
        share = np.ma.masked_where(self.delta(omega)[:, 0].imag >= 0, share)  # beyond the bands
        return two & (share.std(axis=-1).filled(0.0) > _PROPORTIONAL).any(axis=1)

    def currents(self, weights: np.ndarray, bins: Bins) -> np.ndarray:
        """∫ (-f') (ω/T)^k πΓA dω, over the poles themselves."""
        (window, table), poles = self.window(bins), self._split(weights)["G"]
        passing = product(self.passing(bins.edges()[window]), poles[..., window].real)
        return np.moveaxis(passing.mean(axis=2) @ table[:, None], 0, 2)

    def _split(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[:, :, rows] for name, rows in self.measurement.rows.items()}

    def _correlators(
        self, parts: dict[str, np.ndarray], means: Arrays, suffix: str, axis: str
    ) -> Variables:
        """All but G itself."""
        found: Variables = {}
        for name, values in parts.items():
            if name == "t_matrix":
                values = values if axis == "pole" else values + means[name][..., None]
                found[name + suffix] = Variable(("spin", axis), values, Correlator())
            elif name.isidentifier() and name != "G":
                quantity = spectral_of(name) if name == "anomalous" else Correlator()
                found[name + suffix] = Variable((axis,), values[:, :, 0], quantity)
        return found

    def _squares(self, parts: dict[str, np.ndarray]) -> Arrays:
        """Those of the matrix, from [point, jet, cell, ...] to [point, jet, ..., row, column]."""
        size, found = len(self.measurement.components), {}
        rows, columns = np.transpose(self.measurement.cells)
        for name in [name for name in parts if name.startswith(MATRIX)]:
            cells = np.moveaxis(parts[name], 2, -1)
            found[name] = np.zeros((*cells.shape[:-1], size, size), complex)
            found[name][..., rows, columns] = cells
        return found

    def _matrix_ladder(self, ladder: np.ndarray, means: Arrays, bins: Bins) -> Arrays:
        """The diagonals of G and Σ there. It anchors the Hartree term among the `means`."""
        squares, name = self._squares(self._split(ladder)), MATRIX + HARTREE
        sigma = matrix_self_energy(squares, self._squares(means)[name], bins.top)
        if self.anchored:
            rows, columns = np.transpose(self.measurement.cells)
            means[name] = means[name] + matrix_anchor(squares, sigma)[..., rows, columns]
        both = {"G_diagonal_ladder": squares[MATRIX], "Sigma_diagonal_ladder": sigma}
        plain = plain_matrix_estimator(squares, bins.top)
        found = {k: np.einsum("pjnaa->pjan", x) for k, x in both.items()}
        G, own = (x[:, 0] for x in found.values())
        share = misplaced_share(own, np.einsum("pnaa->pan", plain), G, rungs(bins))
        return found | {"misplaced_matrix": share}

    def _matrices(
        self, parts: dict[str, np.ndarray], means: Arrays, bins: Bins, suffix: str, axis: str
    ) -> Variables:
        if MATRIX not in parts:
            return {}
        squares = self._squares(parts)
        found = {"G_matrix": squares[MATRIX]}
        if MATRIX + HARTREE in means:
            hartree = self._squares(means)[MATRIX + HARTREE]
            found["Sigma_matrix"] = matrix_self_energy(squares, hartree, bins.top)
        dims = "row", "column", axis
        return {
            k + suffix: Variable(dims, np.moveaxis(x, 2, -1), spectral_of(k))
            for k, x in found.items()
        }

    def _quantities(self, given: Ingredients, known: Container[str]) -> Variables:
        """Those that need one of the `known` ingredients, and have all that they need."""
        correlators = self.measurement.rows.keys() - {"G"}  # one of the user's keeps its name
        return {
            x.name: Variable(x.dims, x.from_poles(given), x)
            for x in quantities(Spectral)
            if any(need in known for need in x.needs)
            and all(need in given.arrays for need in x.needs)
            and x.name not in correlators
        }

    def _real_axis(
        self, broadened: np.ndarray, linear: Linear, means: Arrays, bins: Bins
    ) -> tuple[Arrays, Variables]:
        """The ingredients there, and the variables that are no quantity's."""
        parts, found = self._split(broadened), {}
        if HARTREE in means:
            parts = with_causal_green(parts, means[HARTREE])
        parts |= {name: causal(parts[name]) for name in parts.keys() & {"G", "t_matrix"}}
        if HARTREE in means:
            found["Sigma"] = self_energy(parts, means[HARTREE], bins.top)
            found["G"] = self._dyson(parts["G"], found["Sigma"], linear)
        elif "G" in parts:
            found["G"] = parts["G"]
        others = self._matrices(parts, means, bins, "", "omega")
        return found, others | self._correlators(parts, means, "", "omega")

    def _imaginary_axis(
        self, matsubara: np.ndarray, means: Arrays, bins: Bins
    ) -> tuple[Arrays, Variables]:
        parts = self._split(matsubara)
        found = {"G_matsubara": parts["G"]} if "G" in parts else {}
        if HARTREE in means:
            found["Sigma_matsubara"] = self_energy(parts, means[HARTREE], bins.top)
        others = self._correlators(parts, means, "_matsubara", "n")
        return found, others | self._matrices(parts, means, bins, "_matsubara", "n")

    def _unbroadened(self, weights: np.ndarray, means: Arrays) -> Variables:
        parts = self._split(weights)
        found = self._correlators(parts, means, "_weight", "pole")
        if "G" in parts:
            found["weight"] = Variable(("spin", "pole"), parts["G"].real, spectral_of("weight"))
        return found

    def _for_both_spins(self, variables: Variables) -> Variables:
        """Under spin symmetry only one was computed."""
        return {
            name: x._replace(values=np.repeat(x.values, self.spins // x.values.shape[2], axis=2))
            if "spin" in x.dims
            else x
            for name, x in variables.items()
        }

    def _omit_moving_edge(self, variables: Variables) -> None:
        moving = np.tile(moves_a_gap(self.setup), (self.setup.grid.size, 1))
        for name, x in variables.items():
            if "omega" in x.dims:
                variables[name] = x._replace(
                    values=self.omit(f"d_{name}", x.values, moving, MOVING_EDGE)
                )

    def linear(
        self,
        weights: np.ndarray,
        averages: np.ndarray | None,
        matsubara: np.ndarray | None,
        bins: Bins,
    ) -> Linear:
        """All but the broadened sums. The arguments are averaged over z already."""
        found = Linear(weights, matsubara=matsubara, averages=averages, totals=weights.sum(axis=-1))
        if self.leads:
            found.currents = self.currents(weights, bins)
        if self.measurement.means.keys() & {HARTREE, MATRIX + HARTREE}:
            found.ladder = weights @ (1 / (1j * rungs(bins) - bins.edges()[:, None]))
        if HARTREE in self.measurement.means and len(self.omega):
            found.delta = self.delta(self.omega)
            found.level = np.stack([leads.level() for leads in self.leads], axis=2)
        return found

    def assemble(self, linear: Linear, bins: Bins, others: Sequence[np.ndarray] = ()) -> Snapshot:
        """`others` holds the broadened sums of the kernel's other two orders."""
        given = Ingredients({}, bins.T, rungs(bins), self, self.extrapolated)
        found, arrays, means, more = Snapshot(given), given.arrays, {}, Variables()
        if linear.averages is not None:
            means = {k: linear.averages[:, :, rows] for k, rows in self.measurement.means.items()}
        if "expectation" in means:
            arrays["expectation"] = means["expectation"]
        if linear.ladder is not None and MATRIX + HARTREE in means:
            arrays |= self._matrix_ladder(linear.ladder, means, bins)
        if linear.ladder is not None and HARTREE in means:
            parts = self._split(linear.ladder)
            sigma = self_energy(parts, means[HARTREE], bins.top)
            arrays |= {"G_ladder": parts["G"], "Sigma_ladder": sigma}
            plain = (parts[LEFT] + parts[RIGHT])[:, 0] / (2 * parts["G"][:, 0])
            arrays["misplaced"] = misplaced_share(sigma[:, 0], plain, parts["G"][:, 0], given.nu)
            shift = anchor(parts, sigma)
            found.anchor = np.repeat(shift, self.spins // shift.shape[2], axis=2)
            if self.anchored:
                means[HARTREE] = means[HARTREE] + shift
        if "G" in self.measurement.rows and linear.totals is not None:
            arrays["total"] = self._split(linear.totals)["G"]
        if linear.currents is not None:
            arrays["currents"] = linear.currents
        if linear.broadened is not None:
            on_axis, more = self._real_axis(linear.broadened, linear, means, bins)
            arrays |= on_axis
        if linear.matsubara is not None:
            on_axis, correlators = self._imaginary_axis(linear.matsubara, means, bins)
            arrays |= on_axis
            more |= correlators
        if self.raw:
            more |= self._unbroadened(linear.weights, means)
        found.variables = self._for_both_spins(self._quantities(given, arrays) | more)
        found.sharper = found.third = dict(found.variables)
        if others:
            found.sharper, found.third = (
                self._rebroadened(given, *self._real_axis(x, linear, means, bins)) for x in others
            )
        return found

    def _rebroadened(self, given: Ingredients, on_axis: Arrays, more: Variables) -> Variables:
        changed = replace(given, arrays=given.arrays | on_axis)
        return self._for_both_spins(self._quantities(changed, on_axis) | more)

    def slopes(self, averages: np.ndarray | None, warmer: np.ndarray | None) -> Arrays:
        """T ∂/∂T of the averages. That of the Hartree term is for both spins."""
        if averages is None or warmer is None:
            return {}
        slopes = (warmer - averages).real / np.log(WARMER)
        found = {name: slopes[:, :, rows] for name, rows in self.measurement.means.items()}
        if HARTREE in found:
            found[HARTREE] = found[HARTREE].repeat(self.spins // found[HARTREE].shape[2], axis=2)
        return found

    def form(
        self,
        kernel: Kernel,
        weights: np.ndarray,
        averages: np.ndarray | None,
        matsubara: np.ndarray | None,
        gapped: GappedPoles | None,
        by_speed: np.ndarray | None,
    ) -> Snapshot:
        """The arguments are averaged over z already: [point, jet, correlator or average, ...]."""
        measurement, bins = self.measurement, kernel.bins
        linear, others = self.linear(weights, averages, matsubara, bins), list[np.ndarray]()
        if len(self.omega):
            classes = [(kernel, weights)]
            if by_speed is not None:
                classes = [*zip(kernel.by_speed(), np.moveaxis(by_speed, -2, 0), strict=True)]
            broadened = np.sum([k.retarded(x, measurement.odd, self.omega) for k, x in classes], 0)
            if gapped is not None:
                gapped.retarded(kernel, measurement, self.omega, broadened)
            linear.broadened, *others = broadened
        found = self.assemble(linear, bins, others)
        if gapped is not None:
            poles = gapped.listed(measurement.rows["G"]) if "G" in measurement.rows else {}
            listed = {
                name: Variable(("spin", "subgap")[: x.ndim - 2], x, spectral_of(name))
                for name, x in poles.items()
            }
            edge = Variable((), gapped.edges[:, None], spectral_of("gap_edge"))
            found.variables |= {"gap_edge": edge} | self._for_both_spins(listed)
            self._omit_moving_edge(found.variables)
        return found
