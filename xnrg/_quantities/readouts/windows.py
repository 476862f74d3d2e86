"""The weight with which a spectrum at ω enters a tip's dI/dV at some bias.

The current is ∫ A(ω) N(ω - bias) [f(ω - bias) - f(ω)] dω, where N is the tip's density of states.
A window may be far narrower than the mesh that A is known on. So each is averaged over the hat
function of a node, which is a second difference of its second integral.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..spectral.transport import FERMI_WINDOW

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

_MOST_PHASES = 3005  # of a lock-in's period, as each takes a pass over all biases


def fermi(x: np.ndarray, T: float) -> np.ndarray:
    return 0.5 - 0.5 * np.tanh(x / (2 * T))


def fermi_between(x: np.ndarray, y: np.ndarray, T: float) -> np.ndarray:
    """(f(x) - f(y))/(y - x), which is -f' where they meet."""
    near = np.abs(y - x) < 1e-4 * T
    middle = fermi((x + y) / 2, T)
    apart = (fermi(x, T) - fermi(y, T)) / np.where(near, 1.0, y - x)
    return np.where(near, middle * (1 - middle) / T, apart)


def _over_hats(nodes: np.ndarray, integrals: np.ndarray) -> np.ndarray:
    """A function's mean over the hat of each node, from its second `integrals` there."""
    slopes = np.diff(integrals, axis=-1) / np.diff(nodes)
    means = 2 * np.diff(slopes, axis=-1) / (nodes[2:] - nodes[:-2])
    return np.concatenate([means[..., :1], means, means[..., -1:]], axis=-1)


@dataclass(frozen=True)
class Tip:
    """With a superconducting `gap` that has the Dynes width `dynes`, and a lock-in's amplitude."""

    T: float
    gap: float
    dynes: float
    modulation: float

    def __post_init__(self) -> None:
        if self.phases > _MOST_PHASES:
            raise ValueError(
                f"modulation = {self.modulation:g} is over 1000 times the finest structure, which "
                "is T, or 4 tip_dynes if that is smaller. Raise that: it hardly shows in the result"
            )

    @property
    def phases(self) -> int:
        finest = min(self.T, 4 * self.dynes) if self.gap else self.T
        return math.ceil(3 * self.modulation / finest) + 5

    def _states(self, x: np.ndarray) -> np.ndarray:
        """∫ N dx, from 0."""
        z = np.abs(x) + 1j * self.dynes
        return np.sign(x) * np.sqrt(z * z - self.gap**2).real if self.gap else x

    @cached_property
    def _minority(self) -> "CubicHermiteSpline":
        """The particles above x > 0, as a function of `_states`."""
        from scipy.interpolate import CubicHermiteSpline

        x = self.T * np.linspace(0, FERMI_WINDOW, 2001)
        if self.gap:
            beside = np.geomspace(self.dynes / 100, self.T * FERMI_WINDOW, 1000)
            x = np.unique(np.concatenate([x, self.gap - beside, self.gap + beside]).clip(0, x[-1]))
        middle = (x[1:] + x[:-1]) / 2
        states, f = self._states(x), fermi(x, self.T)
        parts = (f[1:] + f[:-1] + 4 * fermi(middle, self.T)) / 6 * np.diff(states)
        above = np.append(np.cumsum(parts[::-1])[::-1], 0.0)
        rising = np.append(True, np.diff(states) > 0)
        return CubicHermiteSpline(states[rising], above[rising], -f[rising])

    def _unmodulated(self, nodes: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """-(N f)'(ω - bias) + N'(ω - bias) f(ω). Each side of ω = 0 is written without a step."""
        x = nodes - bias[:, None]
        states = self._states(x)
        thermal = self._minority(np.minimum(np.abs(states), self._minority.x[-1]))
        empty, filled = (_over_hats(nodes, thermal + np.maximum(s * states, 0)) for s in (1, -1))
        f = fermi(nodes, self.T)
        return f * empty + (1 - f) * filled

    def window(self, nodes: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """[bias, node]. A lock-in's first harmonic averages the bias over a semicircle."""
        count = self.phases
        phases = np.pi * np.arange(1, count + 1) / (count + 1) if self.modulation else [np.pi / 2]
        total = np.zeros((len(bias), len(nodes)))
        for phase in phases:
            shifted = bias + self.modulation * math.cos(phase)
            total += math.sin(phase) ** 2 * self._unmodulated(nodes, shifted)
        return total / np.sum(np.sin(phases) ** 2)
