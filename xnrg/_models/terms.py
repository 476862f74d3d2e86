"""The terms of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from .. import _checks
from .._baths.bands import Bath, v2_per_gamma
from .._baths.matrix import MatrixChain, Part
from .._baths.matrix_ladder import first_hopping
from .._baths.matrix_table import MatrixHybridization
from .._types import Keywords, Numbers, Unchecked
from .algebra import Operator
from .sites import Channel, Fermion, Orbital, hopping


@dataclass(frozen=True, eq=False)
class Term:
    """One coupling. A hybridization has a second name, its `width`, with V² = `ratio` · width.

    `given` is the name that `value` belongs to. A superconductor has two terms, whose `role`s are
    "gap" and "phase". Their operators stand on every site of the chain, with the coefficients
    gap · cos(phase) and gap · sin(phase).
    """

    given: str
    value: xr.DataArray
    operator: Operator
    width: str | None = None
    ratio: float = 1.0
    role: Literal["gap", "phase"] | None = None

    @property
    def coupling(self) -> xr.DataArray:
        return (self.ratio * self.value) ** 0.5 if self.given == self.width else self.value


TermLike: TypeAlias = tuple[Numbers, Operator] | Term


def checked_value(name: str, value: Unchecked) -> xr.DataArray:
    labelled = isinstance(value, xr.DataArray)
    listed = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(x, complex) or getattr(x, "dtype", None) == np.complex128 for x in listed):
        raise TypeError(
            f"{name} is complex, which makes its term not Hermitian; put the phase in the "
            "operator, as in hopping(a, b, phase), or use two real couplings"
        )
    array = _checks.reals(name, value, max_ndim=None if labelled else 1, infinite=True)
    return value.copy(data=array) if labelled else xr.DataArray(array, dims=[name] * array.ndim)


def checked_width(name: str, value: Unchecked) -> xr.DataArray:
    width = checked_value(name, value)
    if (width.values < 0).any():
        raise ValueError(f"{name} must not be negative")
    return width


def _whole(bath: Bath) -> Bath:
    return bath.whole if isinstance(bath, Part) else bath


def _matrix_hopping(
    orbitals: Sequence[Fermion], names: list[str], bath: MatrixHybridization
) -> Operator:
    """Σ_am V_am d†_a f_m + h.c., on new channels. Those of a Γ of lower rank may lack spin."""
    (V, in_pairs), by_channel = first_hopping(bath), bath.indices == "channel"
    if len(V) != len(orbitals) * (1 if by_channel else 2):
        raise ValueError(f"{bath!r} does not fit {len(orbitals)} orbitals")
    spinful = all(d.spinful for d in orbitals) if by_channel else in_pairs
    names = names + [f"{names[-1]}_{i}" for i in range(1, bath.channels)]
    channels = [Channel(names[i], bath[i], spinful=spinful) for i in range(bath.channels)]

    def components(site: Fermion) -> list[Operator]:
        return [site.up, site.down.dag if bath.indices == "nambu" else site.down]

    if by_channel:
        sides = [
            ([d._mode(spin) for d in orbitals], [f._mode(spin) for f in channels])
            for spin in channels[0]._modes
        ]
    else:
        modes = [x for f in channels for x in (components(f) if in_pairs else [f.c])]
        sides = [([x for d in orbitals for x in components(d)], modes)]
    half = Operator()
    for ds, fs in sides:
        for (a, m), value in np.ndenumerate(V):
            half += complex(value) * ds[a].dag * fs[m]
    return half + half.dag


def local_spins(bath: MatrixHybridization, names: list[str]) -> list[tuple[Operator, Operator]]:
    """s_z and s_+ of the electrons that an orbital would hop to, for each orbital of the matrix.

    Their density of states is Γ_ab(ω), divided by its weight on average over the diagonal.
    """
    V, orbitals = first_hopping(bath)[0], [Orbital(f"d{a}") for a in range(len(names))]
    hops = _matrix_hopping(orbitals, names, bath) * float(len(V) ** 0.5 / np.linalg.norm(V))
    found = []
    for d in orbitals:
        up, down = (x * hops - hops * x for x in (d.up, d.down))
        found.append(((up.dag * up - down.dag * down) / 2, up.dag * down))
    return found


def hybridize(
    orbital: Fermion | list[Orbital] | list[Fermion],
    channel: Channel | list[Channel] | MatrixHybridization,
    V: Numbers | None = None,
    Gamma: Numbers | None = None,
    suffix: str = "",
) -> Keywords:
    """The term V Σ_σ (d†_σ f_σ + h.c.), whose coupling `wrt` knows as V and as Gamma.

    Parameters
    ----------
    orbital, channel
        What is joined. Lists are joined in pairs, by one V. A `MatrixHybridization` brings its
        own channels, named f1, f2, ..., and V is then a factor of 1 on all its hoppings.
    V, Gamma
        Give one, or neither for a bath that fixes V.
    suffix
        Is added to both names, for models with several such terms.

    Returns
    -------
    dict
        To pass to `Model` with `**`.

    Examples
    --------
    >>> d, f = xnrg.Orbital("d"), xnrg.Channel("f")
    >>> xnrg.Model(eps=(0.1, d.n), **xnrg.hybridize(d, f, Gamma=0.03)).couplings
    {'eps': 0.1, 'Gamma': 0.03}
    """
    orbitals = orbital if isinstance(orbital, list) else [orbital]
    if isinstance(channel, MatrixHybridization):
        channel = [Channel(f"f{suffix}{i + 1}", channel) for i in range(len(orbitals))]
    channels = channel if isinstance(channel, list) else [channel]
    if not all(isinstance(f, Channel) for f in channels):
        raise TypeError(
            f"channel must be a Channel or a list of them, not {_checks.shown(channel)}"
        )
    if len(orbitals) != len(channels) or len({_whole(f.bath) for f in channels}) != 1:
        raise ValueError("orbital and channel must be lists of one length, with one bath")
    v, gamma = f"V{suffix}", f"Gamma{suffix}"
    bath = _whole(channels[0].bath)
    fixed, ratio = bath.fixed_V, v2_per_gamma(bath)
    if isinstance(bath, MatrixHybridization):
        fixed, operator = 1.0, _matrix_hopping(orbitals, [f.name for f in channels], bath)
    else:
        if isinstance(bath, MatrixChain) and bath.channels == len(channels) > 1:
            channels = [
                replace(f, bath=bath[i]) if f.bath is bath else f for i, f in enumerate(channels)
            ]
        operator = sum(map(hopping, orbitals, channels), Operator())
    if fixed is not None:
        if V is not None or Gamma is not None:
            raise ValueError(f"a tabulated bath fixes {v}: give neither {v} nor {gamma}")
        V = fixed
    if (V is None) == (Gamma is None):
        raise ValueError(f"give exactly one of {v} and {gamma}")
    if ratio is None:
        if V is None:
            raise ValueError(f"{gamma} has no meaning for an explicit chain: give {v}")
        return {v: (V, operator)}
    if V is None:
        return {v: Term(gamma, checked_width(gamma, Gamma), operator, gamma, ratio)}
    return {v: Term(v, checked_value(v, V), operator, gamma, ratio)}


def as_term(name: Unchecked, term: Unchecked) -> Term:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(
            f"a coupling's name must be made of letters, digits and _, not {_checks.shown(name)}"
        )
    if isinstance(term, Term):
        return term
    if not (isinstance(term, tuple | list) and len(term) == 2 and isinstance(term[1], Operator)):
        raise TypeError(f"term {name} must be a pair (value, operator), not {_checks.shown(term)}")
    return Term(name, checked_value(name, term[0]), term[1])
