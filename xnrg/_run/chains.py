"""The chains of a model's channels, and the names of their coefficients."""

import math
import re
import warnings
from dataclasses import dataclass

import numpy as np

from .._baths.chain import Chain, build_chain, check_length, scale
from .._checks import TruncationWarning
from .._engine.problem import Mode
from .._models.sites import Channel
from .options import Options

_DEFAULT_N = 40
_COEFFICIENT = re.compile(r"([te])_(0|[1-9]\d*)((?::\w+){0,2})", re.ASCII)


def reaching(D: float, options: Options, scale_wanted: float) -> int:
    """The first N at which ω_N is no more than `scale_wanted`, for every z."""
    first = scale(D, options.Lambda, options.z.min(), 0)
    return max(
        0,
        math.ceil(2 * (math.log(first) - math.log(scale_wanted)) / math.log(options.Lambda) - 1e-9),
    )


@dataclass
class Chains:
    """`hopping[z, n, mode]` and `onsite[z, n, mode]`; `weights` multiplies each mode's f_0."""

    D: float
    N: int
    modes: list[Mode]
    hopping: np.ndarray
    onsite: np.ndarray
    scale: np.ndarray
    weights: dict[Mode, float]
    whole: bool  # every bath is an explicit chain, used to its end

    def zeros(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.hopping.shape), np.zeros(self.onsite.shape)

    def direction(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        """The change that a name like "t_3", "e_0:up" or "t_1:f2:down" stands for."""
        if (match := _COEFFICIENT.fullmatch(name)) is None:
            return None
        changes = self.zeros()
        target, index = changes[match[1] == "e"], int(match[2])
        if index >= target.shape[1]:
            raise ValueError(f"wrt names {name}, which lies beyond the chain of N = {self.N}")
        labels = set(match[3].split(":")[1:])
        chosen = [labels <= {channel.name, spin} for channel, spin in self.modes]
        if not any(chosen):
            raise ValueError(f"wrt names {name}, but the model has no such channel or spin")
        target[:, index, chosen] = 1.0
        return changes

    def expand(self, name: str) -> list[str]:
        """ "hoppings" and "energies" stand for all of them."""
        if name == "hoppings":
            return [f"t_{n}" for n in range(self.N)]
        return [f"e_{n}" for n in range(self.N + 1)] if name == "energies" else [name]

    def field(self) -> tuple[np.ndarray, np.ndarray]:
        """The change that a field on every site makes."""
        hopping, onsite = self.zeros()
        onsite += [{"up": 0.5, "down": -0.5, "": 0.0}[spin] for _, spin in self.modes]
        return hopping, onsite

    def spins_alike(self, *arrays: np.ndarray) -> bool:
        ups = np.flatnonzero([spin == "up" for _, spin in self.modes])
        return all(
            np.array_equal(x[..., ups], x[..., ups + 1])
            for x in (self.hopping, self.onsite, *arrays)
        )


def chains_of(channels: tuple[Channel, ...], options: Options) -> Chains:
    modes = [(channel, spin) for channel in channels for spin in channel._modes]
    baths = [channel.bath._spins()[spin == "down"] for channel, spin in modes]
    lengths = [len(bath.hoppings) for bath, _ in baths if isinstance(bath, Chain)]
    D, N = max(bath.D for bath, _ in baths), options.N
    if options.T_min is not None:
        N = reaching(D, options, options.T_min * options.beta_bar)
    elif N is None:
        N = min(lengths, default=_DEFAULT_N)
    check_length(D, options.Lambda, N, "N" if options.T_min is None else "T_min")
    if isinstance(options.keep, list) and len(options.keep) != N + 1:
        raise ValueError(f"keep must list N + 1 = {N + 1} counts, not {len(options.keep)}")
    z = np.atleast_1d(options.z)
    mesh = options.Lambda, options.discretization
    built = [[build_chain(bath, D, mesh[0], float(x), mesh[1], N) for bath, _ in baths] for x in z]
    for t in [chain.hoppings for row in built for chain in row if N > 3]:
        if t[3:].max() > 2 * t[:2].max():
            warnings.warn(
                "the chain's hoppings rise before they fall, so truncation is poor. A bath's weak, "
                "far tails do this: cut them off",
                TruncationWarning,
                stacklevel=4,
            )
            break
    return Chains(
        D,
        N,
        modes,
        np.array([[chain.hoppings for chain in row] for row in built]).swapaxes(1, 2),
        np.array([[chain.energies for chain in row] for row in built]).swapaxes(1, 2),
        scale(D, options.Lambda, z[:, None], np.arange(N + 1)),
        {
            m: math.sqrt(c.factor * share)
            for m, c, (_, share) in zip(modes, built[0], baths, strict=True)
        },
        lengths == [N] * len(baths),
    )
