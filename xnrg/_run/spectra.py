"""From the binned weights of `green` to its result variables, at one temperature."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._baths.bands import Continuum
from .._models.motion import EquationOfMotion
from .._observables.bins import on_matsubara
from .._observables.broadening import Kernel
from .._observables.self_energy import plus, product, quasiparticle_weight, reciprocal, self_energy
from .along import Change
from .probes import Plan

# Frequencies over T, for the integral against the derivative of the Fermi function.
_FERMI_WINDOW = np.linspace(-32, 32, 129)

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # dims, and values [point, jet, *dims]


@dataclass
class Spectra:
    plan: Plan
    equations: dict[str, EquationOfMotion]
    changes: dict[str, Change]
    omega: np.ndarray
    spins: int
    raw: bool

    def _linear(self, coefficients: np.ndarray) -> np.ndarray:
        """Σ_a θ_a coefficients[a] and its tangents."""
        setup = self.plan.setup
        sources = setup.request.sources
        jet = [setup.couplings, *(sources.directions[(a,)] for a in range(sources.active))]
        return np.stack([c.local[:, : len(coefficients)] @ coefficients for c in jet], axis=1)

    def _hybridization(self, equation: EquationOfMotion, omega: np.ndarray) -> np.ndarray | None:
        """Δ(ω) of the continuous baths, or None if one is an explicit chain."""
        setup = self.plan.setup
        total = np.zeros((setup.grid.size, 1 + len(setup.wrt), len(omega)), complex)
        for (channel, spin), amplitudes in equation.hybridization.items():
            bath, share = channel.bath._spins()[spin == "down"]
            if not isinstance(bath, Continuum):
                return None
            V = self._linear(amplitudes)
            total += share * product(V, V.conj())[..., None] * bath.green(omega)
        for name, change in self.changes.items():
            total[:, 1 + setup.wrt.index(name)] = change.hybridization(omega)
        return total

    def _real_axis(
        self, parts: dict[str, np.ndarray], sigma: np.ndarray | None, omega: np.ndarray
    ) -> Variables:
        setup, G, count = self.plan.setup, parts["G"], len(self.omega)
        equations = list(self.equations.values())[: G.shape[2]]
        baths = [self._hybridization(equation, omega) for equation in equations]
        variables: Variables = {}
        if all(bath is not None for bath in baths):
            delta = np.stack([bath for bath in baths if bath is not None], axis=2)
            if sigma is not None:
                level = np.stack([self._linear(equation.level) for equation in equations], axis=2)
                direct, G = (
                    G,
                    reciprocal(
                        plus(omega + 1e-30j * omega.max(), -level[..., None] - delta - sigma)
                    ),
                )
                # No continuous bath corresponds to a change of one chain coefficient.
                for a, name in enumerate(setup.wrt):
                    if (
                        name not in self.changes
                        and not setup.request.sources.directions[(a,)].local.any()
                    ):
                        G[:, 1 + a] = direct[:, 1 + a]
            fermi = np.diff(_FERMI_WINDOW)[0] / (4 * np.cosh(_FERMI_WINDOW / 2) ** 2)
            passing = product(delta.imag[..., count:], G.imag[..., count:]) @ fermi
            variables["conductance"] = (), passing.mean(axis=2) * self.spins / 2
        variables["G"] = ("spin", "omega"), G[..., :count]
        variables["A"] = ("spin", "omega"), -G.imag[..., :count] / np.pi
        if sigma is not None:
            variables["Sigma"] = ("spin", "omega"), sigma[..., :count]
        return variables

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

        def sigma_of(parts: dict[str, np.ndarray]) -> np.ndarray | None:
            return self_energy(parts, means["_hartree"], bins.top) if "_hartree" in means else None

        variables: Variables = {}

        def add(parts: dict[str, np.ndarray], suffix: str, axis: str) -> None:
            for name, values in parts.items():
                if name == "t_matrix" and axis != "pole":
                    values = values + means[name][..., None]
                if name in ("G", "t_matrix"):
                    variables[name + suffix] = ("spin", axis), values
                elif not name.startswith("_"):
                    variables[name + suffix] = (axis,), values[:, :, 0]

        if len(self.omega):
            omega = np.concatenate([self.omega, bins.T * _FERMI_WINDOW])
            odd = np.array([plan.probes[i].odd for i, _ in plan.correlators])
            parts = split(kernel.retarded(weights, odd, omega))
            add(
                {name: values[..., : len(self.omega)] for name, values in parts.items()},
                "",
                "omega",
            )
            if "G" in parts:
                variables |= self._real_axis(parts, sigma_of(parts), omega)
        if matsubara is not None:
            add(split(matsubara), "_matsubara", "n")
            if (sigma := sigma_of(split(matsubara))) is not None:
                variables["Sigma_matsubara"] = ("spin", "n"), sigma
        if self.raw:
            add(split(weights), "_weight", "pole")
        if "G" in plan.rows:
            variables["spectral_weight"] = ("spin",), split(weights)["G"].sum(axis=-1).real
            if self.raw:
                variables["weight"] = ("spin", "pole"), variables.pop("G_weight")[1].real
        if "_hartree" in means:
            lowest = split(on_matsubara(bins.edges(), weights, bins.T, 2, True))
            sigma = self_energy(lowest, means["_hartree"], bins.top)
            variables["Z"] = ("spin",), quasiparticle_weight(sigma, bins.T)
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
