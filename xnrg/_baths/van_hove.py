"""The integrable singularities of a density of states that is given as a function.

Close to one, a formula such as K(1 - ω²) or 1/√(1 - ω²) is rounding noise, and then infinite. There
the density follows the power law or the logarithm that it has just outside.
"""

import math
from dataclasses import dataclass

import numpy as np

from .quadrature import Density

_MOST_PEAKS = 16  # that are searched for a singularity
_ZOOMS = 14  # each by a factor of 16, which ends at the spacing of floats
_RADII = 0.5 ** np.arange(10, 100)  # in units of D
_NOISE = 1e-9  # of a sixth difference, over the value


@dataclass(frozen=True)
class Flank:
    """One side of a singularity, within `radius` of it.

    At x times that distance the density is `value` + `slope` (x^power - 1)/power.
    """

    position: float
    side: int
    radius: float
    value: float
    slope: float
    power: float

    def covers(self, omega: np.ndarray) -> np.ndarray:
        distance = self.side * (omega - self.position)
        return (distance >= 0) & (distance < self.radius)

    def density(self, omega: np.ndarray) -> np.ndarray | float:
        """Away from the Fermi level only the weight matters, so the mean serves."""
        if self.position:
            return self.value - self.slope / (1 + self.power)
        log_x = np.log(np.where(omega == 0, 1e-9, np.abs(omega) / self.radius))
        law = np.expm1(self.power * log_x) / self.power if self.power else log_x
        return self.value + self.slope * law

    def ends(self) -> list[float]:
        return [self.position, self.position + self.side * self.radius]


def _positions(shape: Density, D: float) -> list[float]:
    """Where the shape is infinite."""
    omega = D * np.arange(-1000, 1001) / 1000
    values = shape(omega)
    padded = np.pad(values, 1, "edge")
    lower, higher = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    found = omega[np.isposinf(values)].tolist()
    peaks = np.flatnonzero((values >= higher) & (values > lower) & np.isfinite(values))
    for peak in peaks[np.argsort(-values[peaks])][:_MOST_PEAKS]:
        near, highest = omega, peak
        for _ in range(_ZOOMS):
            near = np.linspace(near[max(highest - 1, 0)], near[min(highest + 1, len(near) - 1)], 33)
            highest = (closer := shape(near)).argmax()
            if np.isposinf(closer[highest]):
                found.append(float(near[np.isposinf(closer)].mean()))
                break
    return found


def _flank(shape: Density, D: float, position: float, side: int) -> Flank:
    radii = D * _RADII
    samples = shape(position + side * np.outer(radii, 1 + 0.003 * np.arange(7)))
    with np.errstate(invalid="ignore"):
        smooth = np.abs(np.diff(samples, 6)[:, 0]) <= _NOISE * samples[:, 0]
    radius = float(radii[max(int(np.argmin(np.append(smooth, False))) - 1, 0)])
    inner, middle, outer = shape(position + side * radius * np.array([1.0, 2.0, 4.0])).tolist()
    slope = power = 0.0  # for a side on which the density does not rise
    if math.inf > inner > middle > outer:
        power = math.log2((outer - middle) / (middle - inner))
        slope = (middle - inner) * (
            power / math.expm1(power * math.log(2)) if power else 1 / math.log(2)
        )
    if power < -0.99 or not math.isfinite(inner):
        raise ValueError(
            f"shape is infinite at ω = {position:g}, and has no finite integral around it"
        )
    return Flank(position, side, radius, inner, slope, power)


def flanks_of(shape: Density, D: float) -> list[Flank]:
    return [
        _flank(shape, D, position, side)
        for position in _positions(shape, D)
        for side in (-1, 1)
        if abs(position + side * 5 * D * _RADII[0]) < D
    ]
