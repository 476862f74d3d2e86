"""From the binned weights of `green` to its result variables, at one temperature."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.self_energy import (
    HARTREE,
    anchor,
    causal,
    plus,
    product,
    quasiparticle_weight,
    reciprocal,
    self_energy,
)
from .along import Change
from .leads import Leads
from .probes import Plan

_FERMI_WINDOW = 40  # in units of T; beyond, the Fermi function is flat to rounding

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # dims, and values [point, jet, *dims]


_LEAD_IN_SIGMA = "the orbital has no lead of its own, or couples to one that something else does"
_JUMPS = "a source in wrt couples the orbital's lead to something else, which moves it into Σ"


@dataclass
class Spectra:
    """`omitted` collects the reason for each variable that is left out, or NaN somewhere."""

    plan: Plan
    leads: list[Leads]
    changes: dict[str, Change]
    omega: np.ndarray
    spins: int
    raw: bool
    anchored: bool
    omitted: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        setup = self.plan.setup
        self.leads = self.leads[: len(self.plan.rows.get("G", ()))]  # the spins that are computed
        # Both masks are [point, jet]. No continuous bath goes with one chain coefficient's change.
        self.jumps = np.zeros((setup.grid.size, 1 + len(setup.wrt)), bool)
        self.on_chain = np.zeros_like(self.jumps)
        for leads in self.leads:
            self.jumps[:, 1:] |= leads.leaves_delta()
        for a, name in enumerate(setup.wrt):
            moves_local = setup.request.sources.directions[(a,)].local.any()
            self.on_chain[:, 1 + a] = name not in self.changes and not moves_local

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

    def _delta(self, omega: np.ndarray) -> np.ndarray:
        """[point, jet, spin, omega]."""
        wrt = self.plan.setup.wrt
        changes = {
            1 + wrt.index(k): (x.d_V2, x.hybridization(omega)) for k, x in self.changes.items()
        }
        return np.stack([leads.delta(omega, changes) for leads in self.leads], axis=2)

    def _dyson(self, direct: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        level = np.stack([leads.level() for leads in self.leads], axis=2)[..., None]
        frequency = self.omega + 1e-30j * self.plan.setup.chains.D
        G = reciprocal(plus(frequency, -level - self._delta(self.omega) - sigma))
        no_delta = self._anywhere("on_a_chain")[:, None] | self.on_chain | self.jumps
        return np.where(no_delta[..., None, None], direct, G)

    def _conductance(self, weights: np.ndarray, bins: Bins) -> np.ndarray:
        """Meir and Wingreen's integral, over the poles themselves: no broadening enters."""
        x = bins.edges()
        window = np.abs(x) < _FERMI_WINDOW * bins.T
        fermi = np.pi / (4 * bins.T * np.cosh(x[window] / (2 * bins.T)) ** 2)
        passing = product(-self._delta(x[window]).imag, weights[..., window].real) @ fermi
        values = passing.mean(axis=2) * self.spins / 2
        for mask, reason in (
            ("lead_in_sigma", _LEAD_IN_SIGMA),
            ("linked", "the leads touch each other, so current passes the orbital by"),
            ("on_a_chain", "an explicit Chain has no continuous Γ(ω)"),
        ):
            values = self._omit("conductance", values, self._anywhere(mask), reason)
        reason = "a change of one chain coefficient has no continuous Γ(ω)"
        values = self._omit("d_conductance", values, self.on_chain, reason)
        return self._omit("d_conductance", values, self.jumps, _JUMPS)

    def _quasiparticle_weight(
        self, parts: dict[str, np.ndarray], sigma: np.ndarray, nu: np.ndarray
    ) -> np.ndarray:
        Z, flat = quasiparticle_weight(sigma, parts["G"], nu)
        Z = self._omit("Z", Z, self._anywhere("lead_in_sigma"), _LEAD_IN_SIGMA)
        elastic = self._anywhere("hopping_in_sigma") & flat.any(axis=1)
        Z = self._omit("Z", Z, elastic, "Σ is mostly hopping to another orbital, spin or hole")
        return self._omit("d_Z", Z, self.jumps, _JUMPS)

    def variables(
        self,
        kernel: Kernel,
        weights: np.ndarray,
        averages: Any,
        matsubara: np.ndarray | None,
    ) -> Variables:
        """The arguments are averaged over z already: [point, jet, correlator or average, ...]."""
        plan, bins = self.plan, kernel.bins
        means = {name: averages[:, :, rows] for name, rows in plan.means.items()}

        def split(values: np.ndarray) -> dict[str, np.ndarray]:
            return {name: values[:, :, rows] for name, rows in plan.rows.items()}

        if HARTREE in means:
            nu = np.pi * bins.T * 2.0 ** np.arange(3 + max(0, np.log2(bins.top / bins.T)))
            ladder = split(weights @ (1 / (1j * nu - bins.edges()[:, None])))
            on_ladder = self_energy(ladder, means[HARTREE], bins.top)
            if self.anchored:
                means[HARTREE] = means[HARTREE] + anchor(ladder, on_ladder)

        def sigma_of(parts: dict[str, np.ndarray]) -> np.ndarray | None:
            return self_energy(parts, means[HARTREE], bins.top) if HARTREE in means else None

        variables: Variables = {}

        def add(parts: dict[str, np.ndarray], suffix: str, axis: str) -> None:
            for name, values in parts.items():
                if name == "t_matrix" and axis != "pole":
                    values = values + means[name][..., None]
                if name in ("G", "t_matrix"):
                    variables[name + suffix] = ("spin", axis), values
                elif name.isidentifier():
                    variables[name + suffix] = (axis,), values[:, :, 0]

        if len(self.omega):
            odd = np.array([plan.probes[i].odd for i, _ in plan.correlators])
            parts = split(kernel.retarded(weights, odd, self.omega))
            parts |= {name: causal(parts[name]) for name in parts.keys() & {"G", "t_matrix"}}
            if (sigma := sigma_of(parts)) is not None:
                parts["G"] = self._dyson(parts["G"], sigma)
                sigma = self._omit("d_Sigma", sigma, self.jumps, _JUMPS)
                variables["Sigma"] = ("spin", "omega"), sigma
            if "G" in parts:
                variables["A"] = ("spin", "omega"), -parts["G"].imag / np.pi
            add(parts, "", "omega")
        if matsubara is not None:
            add(split(matsubara), "_matsubara", "n")
            if (sigma := sigma_of(split(matsubara))) is not None:
                sigma = self._omit("d_Sigma_matsubara", sigma, self.jumps, _JUMPS)
                variables["Sigma_matsubara"] = ("spin", "n"), sigma
        if self.raw:
            add(split(weights), "_weight", "pole")
        if "G" in plan.rows:
            variables["spectral_weight"] = ("spin",), split(weights)["G"].sum(axis=-1).real
            variables["conductance"] = (), self._conductance(split(weights)["G"], bins)
            if self.raw:
                variables["weight"] = ("spin", "pole"), variables.pop("G_weight")[1].real
        if HARTREE in means:
            variables["Z"] = ("spin",), self._quasiparticle_weight(ladder, on_ladder, nu)
        if "expectation" in means:
            variables["expectation"] = ("observable",), means["expectation"].real
        return {
            name: (
                dims,
                np.repeat(values, self.spins // values.shape[2], axis=2)
                if "spin" in dims
                else values,
            )
            for name, (dims, values) in variables.items()
        }
