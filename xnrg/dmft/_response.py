"""Derivatives of a converged solution, by the implicit function theorem.

The solution obeys Γ = F(Γ, θ), so (1 - ∂F/∂Γ) dΓ/dθ = ∂F/∂θ. The adjoint equation is the transpose.
Both are solved in the span of the coarse `Jacobian`'s corrections, by least squares. That needs few
products with the true ∂F/∂Γ, each of which is a derivative of the impurity solver.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

import xnrg

from .._checks import warn
from ._jacobian import Jacobian, combined
from ._linear import Linearized, Pulled, weighted
from ._loop import Loop
from ._on_site import Move
from ._slopes import Tangent

_TOLERANCE = 1e-3
_MAX_PRODUCTS = 40


def _settled(correction: float, last: float, size: float) -> bool:
    """The coarse model applies the `correction`, and errs by the same share as with the `last`."""
    return correction**2 <= _TOLERANCE * size * last


def _give_up() -> None:
    message = "the linearized self-consistency did not converge, so its derivatives are NaN"
    warn(message, xnrg.NumericalWarning)


class Sensitivity:
    """That of a converged `loop`."""

    def __init__(self, loop: Loop, wrt: list[str], fixed_filling: bool) -> None:
        self.loop, self.wrt = loop, wrt
        # Symmetry fixes dμ at half filling, even in an insulator, where ∂n/∂μ vanishes.
        known = (loop.bands.mirror_slopes or {}) if loop.mirrored else {}
        known = known if fixed_filling else dict.fromkeys(wrt, 0.0)
        # In these, μ follows so as to keep the filling.
        self.refilled = [name for name in wrt if name not in (*known, "mu")]
        self.names = list(dict.fromkeys([*wrt, "mu"])) if self.refilled else wrt
        self.moves: list[Move] = [{"mu": known.get(x, 0.0)} | {x: 1.0} for x in self.names]
        Gamma, mu = loop.found["Gamma"], float(loop.found["mu"])
        self.linear = Linearized(loop.bands, Gamma, mu, loop.mirrored, self.moves)

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.loop, self.moves)

    def _to_wrt(self, filling: np.ndarray) -> np.ndarray:
        """[wrt, move], from the filling's derivative along each move."""
        matrix = np.eye(len(self.names))[: len(self.wrt)]
        for name in self.refilled:
            own, mu = self.names.index(name), self.names.index("mu")
            matrix[own, mu] = -filling[own] / filling[mu]
        return matrix

    def _totals(self, tick: Callable[[], object]) -> list[Tangent]:
        """Along each move, with what the change of Γ adds."""
        jacobian, count, shape = self.jacobian, len(self.moves), self.linear.Gamma.shape
        steps = np.transpose([jacobian.solve(x["next"].ravel()) for x in jacobian.of_moves])
        sizes = last = np.linalg.norm(steps, axis=0)
        tried, unsettled = np.empty((len(steps), 0)), np.ones(count, bool)
        found: list[Tangent] = []
        for _ in range(_MAX_PRODUCTS):
            tick()
            new = steps[:, unsettled] / np.maximum(last[unsettled], 1e-300)
            found += self.linear.tangents(
                [] if found else self.moves, [x.reshape(shape) for x in new.T]
            )
            direct, products, tried = found[:count], found[count:], np.hstack([tried, new])
            sources, images = (
                np.transpose([x["next"].ravel() for x in group]) for group in (direct, products)
            )
            sources, images = jacobian.solve(sources), jacobian.solve(tried - images)
            factors = np.linalg.lstsq(images, sources, rcond=1e-8)[0]
            steps = sources - images @ factors
            sizes = np.maximum(np.linalg.norm(tried @ factors + steps, axis=0), 1e-9)
            corrections = np.linalg.norm(steps, axis=0)
            unsettled &= ~np.array(list(map(_settled, corrections, last, sizes)))
            last = np.where(unsettled, corrections, last)
            if not unsettled.any():
                return [
                    combined([own, jacobian.along(step), *products], [1, 1, *x])
                    for own, step, x in zip(direct, steps.T, factors.T, strict=True)
                ]
        _give_up()
        return [combined([x], [np.nan]) for x in direct]

    def derivatives(self, tick: Callable[[], object] = lambda: None) -> Tangent:
        """The "d_" variable of every result, with `wrt` as its last axis. It ticks for each run."""
        totals = self._totals(tick)
        matrix = self._to_wrt(np.array([x["filling"] for x in totals]))
        found = combined(totals, matrix)
        found["Gamma"] = found.pop("next")
        return {f"d_{k}": np.moveaxis(x, 0, -1) for k, x in found.items()}

    @cached_property
    def _pull(self) -> Callable[[Tangent], Pulled]:
        return self.linear.pullback()

    def _adjoint(self, weights: Tangent) -> np.ndarray:
        """The gradient along each move."""
        jacobian, shape = self.jacobian, self.linear.Gamma.shape
        sources = np.array([x["next"].ravel() for x in jacobian.of_moves])
        # An adjoint vector acts on changes of Γ, and is measured by its effect on likely ones.
        likely = np.vstack([jacobian.responses.T, sources * self.loop.band.width])
        coarse = jacobian.moments.T @ [weighted(weights, x) for x in jacobian.of_basis]
        guess = jacobian.solve_transposed(coarse)
        first = self._pull(weights | {"next": guess.reshape(shape)})
        step = source = jacobian.solve_transposed(first.Gamma.ravel() - guess)
        found, last = guess, float(np.linalg.norm(likely @ guess))
        gradient, images, on_moves = first.moves, [], []
        tried: list[np.ndarray] = []
        for _ in range(_MAX_PRODUCTS):
            correction, size = (float(np.linalg.norm(likely @ x)) for x in (step, found + step))
            # The first residual is rough in ω, which `likely` does not see.
            if tried and _settled(correction, last, size):
                return gradient + sources @ step
            pulled, last = self._pull({"next": step.reshape(shape)}), correction
            tried.append(step)
            images.append(jacobian.solve_transposed(step - pulled.Gamma.ravel()))
            on_moves.append(pulled.moves)
            factors = np.linalg.lstsq(likely @ np.transpose(images), likely @ source, rcond=1e-8)[0]
            step, found = source - factors @ images, guess + factors @ tried
            gradient = first.moves + factors @ on_moves
        _give_up()
        return np.nan * gradient

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self._to_wrt(
            self._adjoint({"filling": np.ones(())}) if self.refilled else np.ones(0)
        )

    def gradient(self, weights: Tangent) -> np.ndarray:
        """Of Re Σ conj(weights) · results, over `wrt`."""
        return self._matrix @ self._adjoint(weights)
