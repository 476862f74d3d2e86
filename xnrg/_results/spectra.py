"""From the binned weights of `green` to its result variables, at one temperature."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._models.baths import gap_terms
from .._models.model import terms_of
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.probes import WARMER, Measurement
from .._observables.self_energy import (
    HARTREE,
    MATRIX,
    anchor,
    causal,
    matrix_self_energy,
    plus,
    product,
    quasiparticle_weight,
    reciprocal,
    self_energy,
)
from .._setup.along import Changes
from .._setup.leads import Leads
from .._setup.setup import Setup
from .gapped import GappedPoles
from .oscillation import RUNGS

_FERMI_WINDOW = 40  # in units of T; beyond, the Fermi function is flat to rounding


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray  # [point, jet, *dims]


class _Ladder(NamedTuple):
    """The parts of the estimator, and Σ, on imaginary frequencies `nu` that double from πT."""

    nu: np.ndarray
    parts: dict[str, np.ndarray]
    sigma: np.ndarray


Variables = dict[str, Variable]


Means = dict[str, np.ndarray]

_LEAD_IN_SIGMA = "the orbital has no lead of its own, or couples to one that something else does"
_JUMPS = "a source in wrt couples the orbital's lead to something else, which moves it into Σ"

_GAPPED = "where a lead has a gap, Σ is a matrix"
_UNLIKE = "the two leads' Γ(ω) are not in proportion near the Fermi level"
_PROPORTIONAL = 0.02  # how much one lead's share of Γ may vary under the Fermi function

_NO_TRANSPORT = {
    "gapped": "a lead has a gap",
    "more_terminals": "the orbital has more than two leads",
    "lead_in_sigma": _LEAD_IN_SIGMA,
    "linked": "the leads touch each other, so current passes the orbital by",
    "on_a_chain": "an explicit Chain has no continuous Γ(ω)",
}


@dataclass
class Formed:
    """The `variables` at one temperature, and what else the same weights say of their errors."""

    variables: Variables
    sharper: Variables  # those on the real axis, and Z, by a rule of the next order
    curves: dict[str, np.ndarray]  # the transport on the `RUNGS` of T, for the same poles
    anchor: np.ndarray | None  # [point, jet, spin]: how far truncation has shifted Re Σ
    third: Variables = field(default_factory=dict)  # by the kernel's third order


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
    cubic: bool  # whether Z takes the rule of higher order, as the broadening does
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
            self.on_chain[:, 1 + a] = name not in self.changes and not moves_local
        self.without_delta = self.on_chain | self.jumps  # G then changes as its poles do

    def _anywhere(self, mask: str) -> np.ndarray:
        """[point]: whether a mask of `Leads` holds for either spin."""
        return np.any([getattr(leads, mask) for leads in self.leads], axis=0)

    def _omit(self, name: str, values: np.ndarray, where: np.ndarray, reason: str) -> np.ndarray:
        """NaN at the leading indices `where`."""
        if not where.any():
            return values
        self.omitted.setdefault(name, reason)
        return np.where(
            np.expand_dims(where, tuple(range(where.ndim, values.ndim))), np.nan, values
        )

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
        no_delta = self._anywhere("on_a_chain") | self._anywhere("gapped")
        no_delta = no_delta[:, None] | self.without_delta
        return np.where(no_delta[..., None, None], direct, G)

    def window(self, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
        """The edges near the Fermi level; and π (-f') (ω/T)^k there, as [3, edge, temperature]."""
        x, T = bins.edges(), bins.T * self.setup.options.Lambda ** (RUNGS / 4)
        window = np.abs(x) < _FERMI_WINDOW * max(bins.T, T.max() / 2)
        y = np.clip(x[window, None] / T, -_FERMI_WINDOW, _FERMI_WINDOW)
        fermi = np.where(np.abs(y) < _FERMI_WINDOW, np.pi / (4 * T * np.cosh(y / 2) ** 2), 0.0)
        return window, np.array([self.spins / 2 * fermi * y**k for k in range(3)])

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
        if not (two := self._anywhere("two_terminals")).any():
            return Gamma
        share = self._first_share(omega)
        both = product(4 * Gamma, product(share, plus(1.0, -share)))
        return np.where(two[:, None, None, None], both, Gamma)

    def _unlike_leads(self, bins: Bins) -> np.ndarray:
        """[point]: Meir and Wingreen's formula in A alone needs leads in proportion."""
        if not (two := self._anywhere("two_terminals")).any():
            return two
        omega = bins.T * np.array([-2.0, -0.5, 0.5, 2.0])
        share = self._first_share(omega)[:, 0]
        share = np.ma.masked_where(self.delta(omega)[:, 0].imag >= 0, share)  # beyond the bands
        return two & (share.std(axis=-1).filled(0.0) > _PROPORTIONAL).any(axis=1)

    def currents(self, weights: np.ndarray, bins: Bins) -> np.ndarray:
        """∫ (-f') (ω/T)^k πΓA dω, over the poles themselves."""
        (window, table), poles = self.window(bins), self._split(weights)["G"]
        passing = product(self.passing(bins.edges()[window]), poles[..., window].real)
        return np.moveaxis(passing.mean(axis=2) @ table[:, None], 0, 2)

    def _transport(self, currents: np.ndarray, bins: Bins) -> tuple[Variables, Means]:
        """Meir and Wingreen's integrals; and each on the `RUNGS` of T, for the same poles."""
        G, first, second = np.moveaxis(currents, 2, 0)
        closed, unlike = ~(G[:, 0, 4] > 0), self._unlike_leads(bins)
        mean = product(first, reciprocal(np.where(G[:, :1] > 0, G, 1.0)))
        heat = bins.T * (second - product(mean, first))
        found: Variables = {}
        curves: Means = {}
        for name, curve in (
            ("conductance", G),
            ("thermopower", -mean),
            ("thermal_conductance", heat),
        ):
            values = curve[..., 4]
            for mask, reason in _NO_TRANSPORT.items():
                values = self._omit(name, values, self._anywhere(mask), reason)
            values = self._omit(name, values, unlike, _UNLIKE)
            if name == "thermopower":
                values = self._omit(name, values, closed, "no current passes")
            reason = "a change of one chain coefficient has no continuous Γ(ω)"
            values = self._omit(f"d_{name}", values, self.on_chain, reason)
            found[name] = Variable((), self._omit(f"d_{name}", values, self.jumps, _JUMPS))
            curves[name] = curve
        return found, curves

    def _quasiparticle_weight(self, ladder: _Ladder, cubic: bool) -> np.ndarray:
        Z, flat = quasiparticle_weight(ladder.sigma, ladder.parts["G"], ladder.nu, cubic)
        Z = self._omit("Z", Z, self._anywhere("gapped"), _GAPPED)
        Z = self._omit("Z", Z, self._anywhere("lead_in_sigma"), _LEAD_IN_SIGMA)
        elastic = self._anywhere("hopping_in_sigma") & flat.any(axis=1)
        Z = self._omit("Z", Z, elastic, "Σ is mostly hopping to another orbital, spin or hole")
        return self._omit("d_Z", Z, self.jumps, _JUMPS)

    def _where_scalar(self, name: str, sigma: np.ndarray) -> np.ndarray:
        sigma = self._omit(name, sigma, self._anywhere("gapped"), _GAPPED)
        return self._omit(f"d_{name}", sigma, self.jumps, _JUMPS)

    def _split(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[:, :, rows] for name, rows in self.measurement.rows.items()}

    def _named(
        self, parts: dict[str, np.ndarray], means: Means, suffix: str, axis: str
    ) -> Variables:
        found: Variables = {}
        for name, values in parts.items():
            if name == "t_matrix" and axis != "pole":
                values = values + means[name][..., None]
            if name in ("G", "t_matrix"):
                found[name + suffix] = Variable(("spin", axis), values)
            elif name.isidentifier():
                found[name + suffix] = Variable((axis,), values[:, :, 0])
        return found

    def _matrices(
        self, parts: dict[str, np.ndarray], means: Means, bins: Bins, suffix: str, axis: str
    ) -> Variables:
        if MATRIX not in parts:
            return {}
        size, (rows, columns) = (
            len(self.measurement.components),
            np.transpose(self.measurement.cells),
        )

        def square(cells: np.ndarray) -> np.ndarray:
            """From [point, jet, cell, ...] to [point, jet, ..., row, column]."""
            cells = np.moveaxis(cells, 2, -1)
            whole = np.zeros((*cells.shape[:-1], size, size), complex)
            whole[..., rows, columns] = cells
            return whole

        squares = {name: square(x) for name, x in parts.items() if name.startswith(MATRIX)}
        found = {"G_matrix": squares[MATRIX]}
        if MATRIX + HARTREE in means:
            hartree = square(means[MATRIX + HARTREE])
            found["Sigma_matrix"] = matrix_self_energy(squares, hartree, bins.top)
        dims = "row", "column", axis
        return {k + suffix: Variable(dims, np.moveaxis(x, 2, -1)) for k, x in found.items()}

    def _real_axis(
        self, broadened: np.ndarray, linear: Linear, means: Means, bins: Bins
    ) -> Variables:
        found: Variables = {}
        parts = self._split(broadened)
        parts |= {name: causal(parts[name]) for name in parts.keys() & {"G", "t_matrix"}}
        if HARTREE in means:
            sigma = self_energy(parts, means[HARTREE], bins.top)
            parts["G"] = self._dyson(parts["G"], sigma, linear)
            found["Sigma"] = Variable(("spin", "omega"), self._where_scalar("Sigma", sigma))
        if "G" in parts:
            found["A"] = Variable(("spin", "omega"), -parts["G"].imag / np.pi)
        found |= self._matrices(parts, means, bins, "", "omega")
        return found | self._named(parts, means, "", "omega")

    def _imaginary_axis(self, matsubara: np.ndarray, means: Means, bins: Bins) -> Variables:
        found = self._named(self._split(matsubara), means, "_matsubara", "n")
        if HARTREE in means:
            sigma = self_energy(self._split(matsubara), means[HARTREE], bins.top)
            sigma = self._where_scalar("Sigma_matsubara", sigma)
            found["Sigma_matsubara"] = Variable(("spin", "n"), sigma)
        return found | self._matrices(self._split(matsubara), means, bins, "_matsubara", "n")

    def _for_both_spins(self, variables: Variables) -> Variables:
        """Under spin symmetry only one was computed."""
        return {
            name: Variable(
                dims, np.repeat(x, self.spins // x.shape[2], axis=2) if "spin" in dims else x
            )
            for name, (dims, x) in variables.items()
        }

    def _add_from_poles(self, formed: Formed, linear: Linear, bins: Bins) -> None:
        """What the orbital's poles give without broadening."""
        assert linear.totals is not None
        found, currents = formed.variables, linear.currents
        found["spectral_weight"] = Variable(("spin",), self._split(linear.totals)["G"].real)
        transport, curves = ({}, {}) if currents is None else self._transport(currents, bins)
        # A correlator of the user's keeps its name.
        for name in [name for name in curves if name not in self.measurement.rows]:
            found[name], formed.curves[name] = transport[name], curves[name]
        if self.raw:
            found["weight"] = Variable(("spin", "pole"), found.pop("G_weight").values.real)

    def _omit_moving_edge(self, formed: Formed) -> None:
        """The bins stay where they are, and an edge that moves through them has no derivative."""
        gaps = [gap for gap, _ in gap_terms(terms_of(self.setup.model))]
        moving = np.tile(np.isin(["", *self.setup.wrt], gaps), (self.setup.grid.size, 1))
        for name, (dims, values) in formed.variables.items():
            if "omega" in dims:
                reason = "the edge of the continuum moves with the gap"
                formed.variables[name] = Variable(
                    dims, self._omit(f"d_{name}", values, moving, reason)
                )

    def _add_Z(self, formed: Formed, ladder: _Ladder) -> None:
        plain, cubic = (self._quasiparticle_weight(ladder, cubic) for cubic in (False, True))
        if self.cubic:
            plain, cubic = cubic, cubic + (cubic - plain) / 10
        formed.variables["Z"] = Variable(("spin",), plain)
        formed.sharper["Z"] = Variable(("spin",), cubic)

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
        if HARTREE in self.measurement.means:
            found.ladder = weights @ (1 / (1j * rungs(bins) - bins.edges()[:, None]))
            if len(self.omega):
                found.delta = self.delta(self.omega)
                found.level = np.stack([leads.level() for leads in self.leads], axis=2)
        return found

    def assemble(self, linear: Linear, bins: Bins, others: Sequence[np.ndarray] = ()) -> Formed:
        """`others` holds the broadened sums of the kernel's other two orders."""
        measurement, formed, ladder, means = self.measurement, Formed({}, {}, {}, None), None, {}
        if linear.averages is not None:
            means = {name: linear.averages[:, :, rows] for name, rows in measurement.means.items()}
        if linear.ladder is not None:
            parts = self._split(linear.ladder)
            ladder = _Ladder(rungs(bins), parts, self_energy(parts, means[HARTREE], bins.top))
            shift = anchor(ladder.parts, ladder.sigma)
            formed.anchor = np.repeat(shift, self.spins // shift.shape[2], axis=2)
            if self.anchored:
                means[HARTREE] = means[HARTREE] + shift
        if linear.broadened is not None:
            formed.variables = self._real_axis(linear.broadened, linear, means, bins)
            found = [self._real_axis(x, linear, means, bins) for x in others]
            formed.sharper, formed.third = found or [dict(formed.variables) for _ in range(2)]
        if linear.matsubara is not None:
            formed.variables |= self._imaginary_axis(linear.matsubara, means, bins)
        if self.raw:
            formed.variables |= self._named(self._split(linear.weights), means, "_weight", "pole")
        if "G" in measurement.rows:
            self._add_from_poles(formed, linear, bins)
        if ladder is not None:
            self._add_Z(formed, ladder)
        if "expectation" in means:
            formed.variables["expectation"] = Variable(("observable",), means["expectation"].real)
        formed.variables = self._for_both_spins(formed.variables)
        formed.sharper, formed.third = map(self._for_both_spins, (formed.sharper, formed.third))
        return formed

    def slopes(self, averages: np.ndarray | None, warmer: np.ndarray | None) -> Means:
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
    ) -> Formed:
        """The arguments are averaged over z already: [point, jet, correlator or average, ...]."""
        measurement, bins = self.measurement, kernel.bins
        linear, others = self.linear(weights, averages, matsubara, bins), list[np.ndarray]()
        if len(self.omega):
            broadened = kernel.retarded(weights, measurement.odd, self.omega)
            if gapped is not None:
                gapped.retarded(kernel, measurement, self.omega, broadened)
            linear.broadened, *others = broadened
        formed = self.assemble(linear, bins, others)
        if gapped is not None:
            poles = gapped.listed(measurement.rows["G"]) if "G" in measurement.rows else {}
            listed = {k: Variable(("spin", "subgap")[: x.ndim - 2], x) for k, x in poles.items()}
            formed.variables["gap_edge"] = Variable((), gapped.edges[:, None])
            formed.variables |= self._for_both_spins(listed)
            self._omit_moving_edge(formed)
        return formed
