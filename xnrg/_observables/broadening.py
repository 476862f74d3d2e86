"""From discrete weights to functions of real frequency."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._baths.quadrature import by_mirror, hilbert, hilbert_transposed, mirrors
from .bins import STEP, Bins, static_share

SPEEDS = 0.5 ** np.arange(4)  # of the classes of poles, as z changes, over the usual one
# Their widths fall more slowly, because a truncated pole stands for some that are yet to split off.
_WIDTHS = 1.0, 0.75, 0.55, 0.35
_NARROWEST = 1.5 * STEP  # a kernel that the bins still resolve
_REACH = 6  # widths; the Gaussian is below rounding from here on
_NODES, _WEIGHTS = np.polynomial.hermite.hermgauss(24)


class Spread(NamedTuple):
    """Densities for each width: `fine` on the `mesh`, and `coarse` where they were asked for.

    `signs[order, width]` combine them.
    """

    mesh: np.ndarray
    fine: np.ndarray
    coarse: np.ndarray
    signs: np.ndarray


@dataclass(frozen=True)
class Kernel:
    """A Gaussian of width `b` in v = asinh(ω/x0), made symmetric in ω and the pole's position.

    Far above x0 that is the log-Gaussian of Weichselbaum and von Delft, which keeps both weight
    and height. Below it is a plain Gaussian, of width b · x0 = `thermal` · T.

    Its bias is of order b². A higher `order` k adds the Gaussians of width b √2 to b √k, with the
    signs of Richardson's extrapolation to b = 0, and has a bias of order b^2k.
    """

    bins: Bins
    b: float
    thermal: float
    order: int = 1
    compared: bool = True  # whether two more orders are wanted, for the error

    @property
    def x0(self) -> float:
        return self.thermal * self.bins.T / self.b

    def _side(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v, and the factor that each of the kernel's two arguments brings."""
        x0 = self.x0
        v = np.arcsinh(omega / x0)
        norm = np.sqrt(np.cosh(v[:, None] + self.b * _NODES) / np.cosh(v)[:, None]) @ _WEIGHTS
        return v, 1 / np.sqrt(np.hypot(omega, x0) * norm * self.b)

    def _spread(self, weights: np.ndarray, x: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """Σ_x weights K(ω, x), for rising x."""
        if mirrors(x, omega):
            return by_mirror(lambda both, sizes: self._spread(both, x, sizes), weights, omega, 1.0)
        (v, factor), (poles, pole_factor) = self._side(omega), self._side(x)
        flat, order = (weights * pole_factor).reshape(-1, len(x)), np.argsort(v)
        v, poles = v / self.b, poles / self.b
        result = np.zeros((len(flat), len(omega)), flat.dtype)
        for rows in np.array_split(order, 1 + len(omega) // 64):
            near = slice(*np.searchsorted(poles, v[rows[[0, -1]]] + [-_REACH, _REACH]))
            exponent = np.subtract.outer(poles[near], v[rows])
            exponent *= -exponent
            gaussian = np.exp(exponent, out=np.zeros_like(exponent), where=exponent > -(_REACH**2))
            result[:, rows] = flat[:, near] @ gaussian * factor[rows]
        return result.reshape(*weights.shape[:-1], len(omega))

    def retarded(self, weights: np.ndarray, odd: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """G(ω + i0) for fermions and χ(ω + i0) for bosons, from `weights[..., correlator, edge]`.

        A new first axis holds the result of this order, and if `compared` those of the next
        and of a third: the one before, or for the first order the one after that.

        For bosons it is χ''(ω)/ω that is broadened, which keeps the static susceptibility. Real
        parts are the Kramers-Kronig transform on a fine mesh of their own.
        """
        spread = self.densities(weights, odd, omega)
        each = hilbert(spread.mesh, spread.fine, omega) - 1j * np.pi * spread.coarse
        return np.tensordot(spread.signs, each, 1)

    def _orders(self) -> list[int]:
        third = self.order - 1 if self.order > 1 else 3
        return [self.order, self.order + 1, third] if self.compared else [self.order]

    def _mesh(self) -> np.ndarray:
        widest = _REACH * self.b * math.sqrt(max(self._orders()))
        return self.bins.edges(math.ceil(widest / STEP))

    def _wider(self, k: int, mesh: np.ndarray) -> tuple["Kernel", np.ndarray]:
        """The Gaussian of width b √k, and the weight that it gives each edge."""
        wider = replace(self, b=self.b * math.sqrt(k), thermal=self.thermal * math.sqrt(k))
        return wider, wider._spread(STEP * np.hypot(mesh, self.bins.T), mesh, self.bins.edges())

    def densities(self, weights: np.ndarray, odd: np.ndarray, omega: np.ndarray) -> Spread:
        orders, x, mesh, odd = self._orders(), self.bins.edges(), self._mesh(), odd[:, None]
        weights = weights * np.where(odd, 1.0, static_share(x, self.bins.T))
        fine, coarse = [], []
        for k in range(1, max(orders) + 1):
            wider, norm = self._wider(k, mesh)
            fine.append(wider._spread(weights / norm, x, mesh) * np.where(odd, 1.0, -mesh))
            coarse.append(wider._spread(weights / norm, x, omega) * np.where(odd, 1.0, -omega))
        return Spread(mesh, np.array(fine), np.array(coarse), _signs(orders))

    def tables(self, windows: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """[order, ..., edge]: ∫ window(ω) A(ω) dω for a fermion's pole on each edge.

        `windows` gives their values [..., node] on the nodes of a fine mesh.
        """
        orders, x, mesh = self._orders(), self.bins.edges(), self._mesh()
        values, each = windows(mesh) * STEP * np.hypot(mesh, self.bins.T), []
        for k in range(1, max(orders) + 1):
            wider, norm = self._wider(k, mesh)
            each.append(wider._spread(values, mesh, x) / norm)
        return np.tensordot(_signs(orders), each, 1)

    def by_speed(self) -> list["Kernel"]:
        """For poles of the `SPEEDS`. The slower they move with z, the closer they lie."""
        return [replace(self, b=max(self.b * width, _NARROWEST)) for width in _WIDTHS]

    def transposed(self, values: np.ndarray, odd: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """From cotangents of `retarded`, at its own order, those of the weights."""
        x, mesh, odd, rising = self.bins.edges(), self._mesh(), odd[:, None], np.argsort(omega)
        fine = hilbert_transposed(mesh, values, omega) * np.where(odd, 1.0, -mesh)
        coarse = (1j * np.pi * values * np.where(odd, 1.0, -omega))[..., rising]
        total = np.zeros((*values.shape[:-1], len(x)), complex)
        for k in range(1, self.order + 1):
            wider, norm = self._wider(k, mesh)
            both = wider._spread(fine, mesh, x) + wider._spread(coarse, omega[rising], x)
            total += _sign(self.order, k) * both / norm
        return total * np.where(odd, 1.0, static_share(x, self.bins.T))


def _sign(order: int, k: int) -> int:
    return (-1) ** (k + 1) * math.comb(order, k)


def _signs(orders: list[int]) -> np.ndarray:
    """[order, width]."""
    return np.array([[_sign(order, k) for k in range(1, max(orders) + 1)] for order in orders])
