"""The options of `green`: its frequencies, its correlators, and their broadening."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Literal, TypeAlias, TypedDict

import numpy as np

from .. import _checks
from .._declaration import Option, unchecked
from .._models.algebra import Operator
from .._models.sites import Channel, Orbital
from .._types import Counts, Names, Numbers, Unchecked

OrbitalChoice: TypeAlias = Orbital | str | Literal[False] | None
OrbitalChoices: TypeAlias = OrbitalChoice | Sequence[Orbital | str]
Correlators: TypeAlias = Names | Mapping[str, Sequence[Operator | str] | None]
Direction: TypeAlias = Sequence[Numbers] | Callable[[np.ndarray], np.ndarray | float]
Along: TypeAlias = Direction | Mapping[str, Direction | Mapping[str, Direction]]

_MAX_FREQUENCIES = 1_000_000


def _check_size(count: int) -> None:
    if count > _MAX_FREQUENCIES:
        raise ValueError(f"omega and matsubara are limited to {_MAX_FREQUENCIES} frequencies each")


def _flag_or_names(name: str, value: Unchecked) -> bool | tuple[str, ...]:
    listed = isinstance(value, list | tuple) and len(value) > 0
    return _checks.names(name, value) if listed else _checks.flag(name, value)


def _real_frequencies(name: str, value: Unchecked) -> np.ndarray:
    omega = np.atleast_1d(_checks.reals(name, value, empty=True))
    _check_size(len(omega))
    return omega


def _matsubara_indices(name: str, value: Unchecked) -> int | list[int]:
    if not np.ndim(value):
        _check_size(count := _checks.integer(name, value, least=0))
        return count
    n = _checks.reals(name, value, empty=True)
    if (n < 0).any() or (n % 1).any() or (n > 2**53).any() or len(np.unique(n)) < len(n):
        raise ValueError(f"a list in {name} must hold whole numbers from 0 on, each once")
    _check_size(len(n))
    return n.astype(np.int64).tolist()


def _estimator(name: str, value: Unchecked) -> bool | str:
    if isinstance(value, str):
        return _checks.choice(name, value, ["anchored"])
    return _checks.flag(name, value)


def _only(allowed: object, name: str, value: Unchecked) -> object:
    if np.ndim(value) or isinstance(value, bool) or value != allowed:
        raise ValueError('a spectrum or an evolution has order=1 and method="forward_ad" only')
    return allowed


def _width(name: str, value: Unchecked) -> float:
    return _checks.number(name, value, least=0.05, most=2)


def _width_or_adaptive(name: str, value: Unchecked) -> float | str:
    if isinstance(value, str):
        return _checks.choice(name, value, ["adaptive"])
    return _width(name, value)


_WIDTH = (
    "The width of the log-Gaussian that each pole is spread into. By default it follows from Λ and "
    "the number of z."
)


class KernelOptions(TypedDict, total=False):
    broadening_order: Annotated[
        Literal[1, 2, 3] | None,
        Option(
            None,
            partial(_checks.integer, least=1, most=3),
            "1, the default, has a bias of order broadening². 2 and 3 extrapolate it away.",
        ),
    ]
    thermal_width: Annotated[
        float | None,
        Option(
            None,
            partial(_checks.number, least=0.05, most=100),
            "The width of the Gaussian that takes over at ω below T, in units of T. By default "
            "it is 1.",
        ),
    ]


class BroadeningOptions(KernelOptions, total=False):
    broadening: Annotated[float | None, Option(None, _width, _WIDTH)]


class AdaptiveOptions(KernelOptions, total=False):
    broadening: Annotated[
        float | Literal["adaptive"] | None,
        Option(
            None,
            _width_or_adaptive,
            f'{_WIDTH} "adaptive" narrows it for the poles that move slowly with z, as those at an '
            "inelastic step do, and takes about twice the time.",
        ),
    ]


class SelectionOptions(TypedDict, total=False):
    omega: Annotated[
        Numbers | None,
        Option(
            None,
            _real_frequencies,
            "The real frequencies. The default mesh is logarithmic; `[]` leaves the real axis out.",
        ),
    ]
    matsubara: Annotated[
        Counts | None,
        Option(
            None,
            _matsubara_indices,
            "How many Matsubara frequencies to give, from n = 0 on; or a list of their indices n.",
        ),
    ]
    orbital: Annotated[
        OrbitalChoices,
        Option(
            None,
            unchecked,
            "The orbital whose G is wanted, by default the first by name. False leaves G out, and "
            "a list of orbitals becomes an axis.",
        ),
    ]
    channel: Annotated[
        Channel | str | None,
        Option(None, unchecked, "The channel of the T-matrix, by default the first by name."),
    ]
    correlators: Annotated[
        Correlators | None,
        Option(
            None,
            unchecked,
            'Any of "chi_spin", "chi_charge" and "t_matrix", or a dict from names to pairs (A, B).',
        ),
    ]
    along: Annotated[
        Along | None,
        Option(
            None,
            unchecked,
            "A change δΓ of the bath to differentiate along, as (omega, values) or as a function, "
            'or a dict of them. An entry may itself be a dict, from labels such as "f2" or "f2:up" '
            "to the δΓ of those. Each becomes a further entry of `wrt`.",
        ),
    ]
    self_energy: Annotated[
        bool | Literal["anchored"],
        Option(
            True,
            _estimator,
            "With True, G on the real axis comes from Σ by the Dyson equation. False is faster. "
            '"anchored" shifts Re Σ by a constant, to the value that suffers less from truncation.',
        ),
    ]
    raw: Annotated[
        bool, Option(False, _checks.flag, "Whether to return the weights before broadening too.")
    ]
    matrix: Annotated[
        bool | Sequence[str],
        Option(
            False,
            _flag_or_names,
            "Whether to return `G_matrix`, `Sigma_matrix` and `Z_diagonal` too, between all "
            "orbitals, spins and, if the model has pairs, holes. That Σ holds the interactions "
            "alone. A list of names chooses some orbitals, and Σ then holds the others too.",
        ),
    ]


class SpectrumOptions(SelectionOptions, AdaptiveOptions):
    pass


class FirstOrderOptions(TypedDict, total=False):
    order: Annotated[
        Literal[1], Option(1, partial(_only, 1), "Spectra have first derivatives alone.")
    ]


class ForwardOptions(TypedDict, total=False):
    method: Annotated[
        Literal["forward_ad"],
        Option(
            "forward_ad",
            partial(_only, "forward_ad"),
            "Spectra are differentiated by forward AD, which is exact for the truncated run.",
        ),
    ]
