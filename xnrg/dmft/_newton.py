"""Newton's method, with the coarse `Jacobian`.

Near the Mott transition one eigenvalue λ of ∂F/∂Γ passes through 1: it is below 1 for the metal and
the insulator, and above for the unstable solution between them. Newton's step along that mode is
r / (1 - λ), which leads to whichever solution is near. Here it is ± r / |1 - λ|. With the plus sign
it goes the way of plain iteration, to a stable solution; with the minus, to the unstable one.
"""

import numpy as np

from ._free_band import Findings
from ._jacobian import Jacobian
from ._linear import Linearized
from ._loop import Loop
from ._mixing import next_guess
from ._slopes import Tangent

_NEAR = 0.03  # the residual below which the map is linear enough
_MARGIN = 0.02  # the least |1 - λ|
_REACH = 0.1  # the largest change of Γ that the Jacobian may add to a step, over D
_STALE = 0.03  # a Jacobian serves until Γ has moved that far


class _Map:
    """The slopes of the map of a loop's unknowns, μ included: `responses` @ `moments`."""

    def __init__(self, loop: Loop) -> None:
        from scipy.linalg import block_diag, eig

        self.moves = [] if loop.target is None else [{"mu": 1.0}]
        # The loop moves μ by its stiffness times what the filling lacks.
        self.stiffness = 0.0 if loop.target is None else loop.bands.stiffness
        jacobian, self.at = Jacobian(loop, self.moves), loop.inputs[-1]
        self.moments = block_diag(jacobian.moments, np.ones((len(self.moves), 1)))
        self.responses = self.columns(jacobian.of_basis + jacobian.of_moves)
        self.values, left, self.right = eig(self.moments @ self.responses, left=True)
        self.left = left.conj().T / np.sum(left.conj() * self.right, axis=0)[:, None]
        self.leading = int(np.argmax(self.values.real))

    def columns(self, tangents: list[Tangent]) -> np.ndarray:
        return np.transpose(
            [np.append(x["next"], x["mu"] - self.stiffness * x["filling"]) for x in tangents]
        )

    def inverse(self, unstable: bool) -> np.ndarray:
        """(1 - moments @ responses)⁻¹, but for the slow modes."""
        found = np.linalg.inv(np.eye(len(self.values)) - self.moments @ self.responses)
        for i, value in enumerate(self.values):
            against = unstable and i == self.leading
            if against or value.real > 1 - _MARGIN:
                gain = (-1 if against else 1) / max(abs(1 - value), _MARGIN) - 1 / (1 - value)
                found += (gain * np.outer(self.right[:, i], self.left[i])).real
        return found


class Newton:
    """Gives a loop its next input."""

    def __init__(self, unstable: bool) -> None:
        self.unstable = unstable
        self.map: _Map | None = None

    def __call__(self, loop: Loop) -> np.ndarray:
        inputs, residuals = loop.inputs, loop.residuals
        if loop.residual > _NEAR and not self.unstable:
            return next_guess(inputs, residuals, loop.mixing)
        if self.map is None or np.abs(inputs[-1] - self.map.at).max() > _STALE:
            self.map = _Map(loop)
            del inputs[:-1], residuals[:-1]
        own, inverse = self.map, self.map.inverse(self.unstable)
        steps = [r + own.responses @ (inverse @ (own.moments @ r)) for r in residuals]
        # Anderson's acceleration makes up for what the coarse Jacobian misses.
        plain = inputs[-1] + residuals[-1]
        added = next_guess(inputs, steps, loop.mixing) - plain
        del residuals[: -len(inputs)]
        reach = _REACH * loop.band.width / loop.band.dos.D
        return plain + added * reach / max(np.abs(added).max(), reach)


def leading_eigenvalue(loop: Loop) -> Findings:
    """The true solver's Rayleigh quotient in the coarse model's leading mode."""
    own, Gamma = _Map(loop), loop.found["Gamma"]
    mode, dual = own.responses @ own.right[:, own.leading].real, own.left[own.leading] @ own.moments
    linear = Linearized(loop.bands, Gamma, float(loop.found["mu"]), loop.mirrored, own.moves)
    images = own.columns(linear.tangents(own.moves, [mode[:-1].reshape(Gamma.shape)]))
    value = float((dual @ images @ [*[mode[-1]] * len(own.moves), 1.0] / (dual @ mode)).real)
    return {"eigenvalue": value, "eigenvalue_error": abs(value - own.values[own.leading]) + 0.01}
