"""From the binned weights of `green` to its result variables, at one temperature."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._baths.bands import Continuum
from .._models.motion import EquationOfMotion
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.self_energy import plus, product, quasiparticle_weight, reciprocal, self_energy
from .along import Change
from .probes import Plan

_FERMI_WINDOW = 40  # in units of T; beyond, the Fermi function is flat to rounding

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

    def _baths(self, omega: np.ndarray) -> np.ndarray | None:
        """Δ as [point, jet, spin, omega], for the spins that were computed."""
        equations = list(self.equations.values())[: len(self.plan.rows["G"])]
        baths: list[Any] = [self._hybridization(equation, omega) for equation in equations]
        return None if any(bath is None for bath in baths) else np.stack(baths, axis=2)

    def _dyson(self, direct: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        setup = self.plan.setup
        if (delta := self._baths(self.omega)) is None:
            return direct
        levels = [self._linear(equation.level) for equation in self.equations.values()]
        level = np.stack(levels[: direct.shape[2]], axis=2)[..., None]
        G = reciprocal(plus(self.omega + 1e-30j * setup.chains.D, -level - delta - sigma))
        # No continuous bath corresponds to a change of one chain coefficient.
        for a, name in enumerate(setup.wrt):
            if name not in self.changes and not setup.request.sources.directions[(a,)].local.any():
                G[:, 1 + a] = direct[:, 1 + a]
        return G

    def _conductance(self, weights: np.ndarray, bins: Bins) -> Variables:
        """Meir and Wingreen's integral, over the poles themselves: no broadening enters."""
        x = bins.edges()
        window = np.abs(x) < _FERMI_WINDOW * bins.T
        if (delta := self._baths(x[window])) is None:
            return {}
        fermi = np.pi / (4 * bins.T * np.cosh(x[window] / (2 * bins.T)) ** 2)
        passing = product(-delta.imag, weights[..., window].real) @ fermi
        return {"conductance": ((), passing.mean(axis=2) * self.spins / 2)}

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
            odd = np.array([plan.probes[i].odd for i, _ in plan.correlators])
            parts = split(kernel.retarded(weights, odd, self.omega))
            if (sigma := sigma_of(parts)) is not None:
                parts["G"] = self._dyson(parts["G"], sigma)
                variables["Sigma"] = ("spin", "omega"), sigma
            if "G" in parts:
                variables["A"] = ("spin", "omega"), -parts["G"].imag / np.pi
            add(parts, "", "omega")
        if matsubara is not None:
            add(split(matsubara), "_matsubara", "n")
            if (sigma := sigma_of(split(matsubara))) is not None:
                variables["Sigma_matsubara"] = ("spin", "n"), sigma
        if self.raw:
            add(split(weights), "_weight", "pole")
        if "G" in plan.rows:
            variables["spectral_weight"] = ("spin",), split(weights)["G"].sum(axis=-1).real
            variables |= self._conductance(split(weights)["G"], bins)
            if self.raw:
                variables["weight"] = ("spin", "pole"), variables.pop("G_weight")[1].real
        if "_hartree" in means:
            nu = np.pi * bins.T * 2.0 ** np.arange(3 + max(0, np.log2(bins.top / bins.T)))
            parts = split(weights @ (1 / (1j * nu - bins.edges()[:, None])))
            sigma = self_energy(parts, means["_hartree"], bins.top)
            variables["Z"] = ("spin",), quasiparticle_weight(sigma, parts["G"], nu)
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
