"""Built-in models in which all N flavours of an electron are alike, in the public algebra."""

from typing import NamedTuple

import numpy as np

from .. import _checks
from .._baths.bands import Bath, FlatBand
from .._types import Numbers
from .algebra import Operator
from .model import Model
from .sites import Channel, Orbital, annihilator_of, spins_of, total_sz
from .terms import TermLike, hybridize

_FLAT = FlatBand()
_MOST_FLAVOURS = 7  # with a site of the chain they fill the largest local space


class _Flavours(NamedTuple):
    """An even number are orbitals with spin, and an odd number orbitals without."""

    ds: list[Orbital]
    fs: list[Channel]

    @classmethod
    def of(cls, flavours: int, bath: Bath) -> "_Flavours":
        if _checks.integer("flavours", flavours, least=3) > _MOST_FLAVOURS:
            raise ValueError(f"flavours must be at most {_MOST_FLAVOURS}, not {flavours}")
        spinful = flavours % 2 == 0
        numbers = range(1, 1 + (flavours // 2 if spinful else flavours))
        ds = [Orbital(f"d{a}", spinful=spinful) for a in numbers]
        return cls(ds, [Channel(f"f{a}", bath, spinful=spinful) for a in numbers])

    @property
    def n(self) -> Operator:
        return sum((d.n for d in self.ds), Operator())

    def model(self, terms: dict[str, TermLike], B: Numbers, crystal_field: Numbers) -> Model:
        observables = {"n": self.n} | {f"n{a + 1}": d.n for a, d in enumerate(self.ds)}
        if self.ds[0].spinful:
            observables["Sz"] = total_sz(self.ds)
            terms = terms | {"B": (B, observables["Sz"])}
        elif np.any(B):
            raise ValueError("an odd number of flavours has no spin for B: use crystal_field")
        lifted = self.ds[0].n - self.n / len(self.ds)
        model = Model(terms, crystal_field=(crystal_field, lifted), observables=observables)
        model._any_labels = model._any_group = True
        return model


def su_anderson(
    eps: Numbers,
    U: Numbers,
    V: Numbers | None = None,
    *,
    Gamma: Numbers | None = None,
    flavours: int = 4,
    B: Numbers = 0.0,
    crystal_field: Numbers = 0.0,
    bath: Bath = _FLAT,
) -> Model:
    """The SU(N) Anderson model, H = eps n + U n(n - 1)/2 + V Σ_a (d†_a f_a + h.c.) + chains.

    An even N is N/2 orbitals d1, d2, ... with spin, and an odd N is N orbitals without.

    Parameters
    ----------
    eps, U
        The level and the interaction. Half filling lies at eps = -(N - 1) U/2, and
        `U=numpy.inf` allows one electron at most.
    V, Gamma
        The hopping to the bath, or the width Γ that it gives. Give one; a table needs neither.
    flavours
        N, from 3 to 7.
    B
        A field on the impurity, if it has spin.
    crystal_field
        Lifts d1 above the others by this much, and keeps their mean.
    bath
        The bath of each channel.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> xnrg.solve(xnrg.su_anderson(eps=-0.2, U=0.4, Gamma=0.04), N=0).symmetry_group
    'U(1) × SU(4)'
    """
    sites = _Flavours.of(flavours, bath)
    local: dict[str, TermLike] = {"eps": (eps, sites.n), "U": (U, sites.n * (sites.n - 1) / 2)}
    return sites.model(local | hybridize(sites.ds, sites.fs, V, Gamma), B, crystal_field)


def coqblin_schrieffer(
    J: Numbers,
    flavours: int = 4,
    *,
    electrons: int = 1,
    B: Numbers = 0.0,
    crystal_field: Numbers = 0.0,
    bath: Bath = _FLAT,
) -> Model:
    """The SU(N) Kondo model, H = J Σ_ab d†_a d_b (f†_b f_a - δ_ab n_f/N) + chains.

    The moment is made of a fixed number of electrons, on the orbitals of `su_anderson`. An
    infinite coupling, named `constraint`, forbids any other number. For N = 2 the exchange would
    be 2J S·s. As for `kondo`, `green` gives the T-matrix.

    Parameters
    ----------
    J
        The exchange, which is antiferromagnetic if positive. T_K goes as exp(-1/(N ρ J)).
    flavours
        N, from 3 to 7.
    electrons
        From 1 to N - 1. With one, the moment has N states.
    B
        A field on the impurity, if it has spin.
    crystal_field
        Lifts d1 above the others by this much, and keeps their mean.
    bath
        The bath of each channel.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> xnrg.solve(xnrg.coqblin_schrieffer(J=0.1, flavours=3), N=0).symmetry_group
    'U(1) × SU(3)'
    """
    sites = _Flavours.of(flavours, bath)
    if _checks.integer("electrons", electrons, least=1) >= flavours:
        raise ValueError(f"electrons must be fewer than the {flavours} flavours, not {electrons}")
    d, f = ([annihilator_of(x, spin) for x in own for spin in spins_of(x)] for own in sites)
    exchange = -sites.n * sum((x.n for x in sites.fs), Operator()) / flavours
    for a, b in np.ndindex(flavours, flavours):
        exchange += d[a].dag * d[b] * f[b].dag * f[a]
    constraint = np.inf, (sites.n - electrons) ** 2
    return sites.model({"J": (J, exchange), "constraint": constraint}, B, crystal_field)
