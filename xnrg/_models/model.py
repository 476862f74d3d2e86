"""A model: named couplings times operators."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .. import _checks
from .._baths.bands import v2_per_gamma
from .._types import Keywords, Numbers, Unchecked
from .algebra import Operator, on_sites, parities_of
from .fock import Fock, norm
from .sites import Channel, Fermion, Orbital, Site, hopping


@dataclass(frozen=True, eq=False)
class Term:
    """One coupling. A hybridization has a second name, its `width`, with V² = `ratio` · width.

    `given` is the name that `value` belongs to.
    """

    given: str
    value: xr.DataArray
    operator: Operator
    width: str | None = None
    ratio: float = 1.0

    @property
    def coupling(self) -> xr.DataArray:
        return (self.ratio * self.value) ** 0.5 if self.given == self.width else self.value


TermLike: TypeAlias = tuple[Numbers, Operator] | Term


def _value(name: str, value: Unchecked) -> xr.DataArray:
    labelled = isinstance(value, xr.DataArray)
    listed = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(x, complex) or getattr(x, "dtype", None) == np.complex128 for x in listed):
        raise TypeError(
            f"{name} is complex, which makes its term not Hermitian; put the phase in the "
            "operator, as in hopping(a, b, phase), or use two real couplings"
        )
    array = _checks.reals(name, value, max_ndim=None if labelled else 1)
    return value.copy(data=array) if labelled else xr.DataArray(array, dims=[name] * array.ndim)


def _width(name: str, value: Unchecked) -> xr.DataArray:
    width = _value(name, value)
    if (width.values < 0).any():
        raise ValueError(f"{name} must not be negative")
    return width


def hybridize(
    orbital: Fermion | list[Orbital] | list[Fermion],
    channel: Channel | list[Channel],
    V: Numbers | None = None,
    Gamma: Numbers | None = None,
    suffix: str = "",
) -> Keywords:
    """The term V Σ_σ (d†_σ f_σ + h.c.), whose coupling `wrt` knows as V and as Gamma.

    Parameters
    ----------
    orbital, channel
        What is joined. Lists are joined in pairs, by one V.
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
    channels = channel if isinstance(channel, list) else [channel]
    if not all(isinstance(f, Channel) for f in channels):
        raise TypeError(f"channel must be a Channel or a list of them, not {channel!r}")
    if len(orbitals) != len(channels) or len({f.bath for f in channels}) != 1:
        raise ValueError("orbital and channel must be lists of one length, with one bath")
    v, gamma = f"V{suffix}", f"Gamma{suffix}"
    operator = sum(map(hopping, orbitals, channels), Operator())
    fixed, ratio = channels[0].bath.fixed_V, v2_per_gamma(channels[0].bath)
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
        return {v: Term(gamma, _width(gamma, Gamma), operator, gamma, ratio)}
    return {v: Term(v, _value(v, V), operator, gamma, ratio)}


def _term(name: Unchecked, term: Unchecked) -> Term:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"a coupling's name must be made of letters, digits and _, not {name!r}")
    if isinstance(term, Term):
        return term
    if not (isinstance(term, tuple | list) and len(term) == 2 and isinstance(term[1], Operator)):
        raise TypeError(f"term {name} must be a pair (value, operator), not {term!r}")
    return Term(name, _value(name, term[0]), term[1])


class Model:
    """H = Σ θ_a h_a + chains, from terms `name=(value, operator)`.

    This is the form of the paper's Eq. (B1).

    Parameters
    ----------
    terms, **more
        Each coupling's value and operator, as a mapping or as keywords. A value is a real number,
        a list (an axis of a grid) or a DataArray (broadcast by dimension name). An operator is
        Hermitian and even in fermions, and may be complex.
    observables
        Further operators, by the names that `observe=` takes.

    Examples
    --------
    >>> d, f = xnrg.Orbital("d"), xnrg.Channel("f")
    >>> model = xnrg.Model(eps=(-0.1, d.n), V=(0.1, xnrg.hopping(d, f)))
    >>> model.replace(eps=-0.2).couplings
    {'eps': -0.2, 'V': 0.1}
    """

    _open_cutoffs = False

    def __init__(
        self,
        terms: Mapping[str, TermLike] | None = None,
        /,
        *,
        observables: Mapping[str, Operator] | None = None,
        **more: TermLike,
    ) -> None:
        if not isinstance(terms or {}, Mapping):
            raise TypeError("terms must map each coupling's name to (value, operator)")
        for name in more.keys() & (terms or {}).keys():
            raise ValueError(f"term {name} is given twice")
        self._terms = {name: _term(name, term) for name, term in {**(terms or {}), **more}.items()}
        sites = set().union(*(term.operator._sites() for term in self._terms.values()))
        names = [site.name for site in sites]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two different sites are named {name!r}")
        self._fock = Fock(sites)
        self._channels = tuple(site for site in self._fock.sites if isinstance(site, Channel))
        for name, term in self._terms.items():
            check_operator(self, f"term {name}", term.operator)
            if term.width in self._terms:
                raise ValueError(f"{term.width} names both a term and the width of {name}")
        if not self._channels:
            raise ValueError("the model has no bath: no term acts on a Channel")
        self._observables = dict(observables or {})
        for name, operator in self._observables.items():
            check_operator(self, f"observable {name}", operator)
        axes_of(self)

    @property
    def sites(self) -> dict[str, Any]:
        """The orbitals, spins, bosons and channels, by name."""
        return {site.name: site for site in self._fock.sites}

    @property
    def couplings(self) -> dict[str, float | xr.DataArray]:
        """Each coupling's value as it was given: a float, or a DataArray over the grid."""
        return {
            term.given: term.value.copy() if term.value.ndim else float(term.value)
            for term in self._terms.values()
        }

    @property
    def operators(self) -> dict[str, Operator]:
        """The operator of each coupling, then the observables."""
        return {name: term.operator for name, term in self._terms.items()} | self._observables

    def replace(self, **couplings: Numbers) -> "Model":
        """The same model with other values of some couplings."""
        terms = dict(self._terms)
        owners = {n: name for name, term in terms.items() for n in (name, term.width) if n}
        for given, value in couplings.items():
            name = owners[_checks.choice("coupling", given, owners)]
            if terms[name] is not self._terms[name]:
                raise ValueError(f"give only one of {name} and {terms[name].width}")
            checked = (_value if given == name else _width)(given, value)
            terms[name] = replace(terms[name], given=given, value=checked)
        model = Model(terms, observables=self._observables)
        model._open_cutoffs = self._open_cutoffs
        return model

    def __repr__(self) -> str:
        terms = [f"{name} ({term.operator})" for name, term in self._terms.items()]
        lines = ["H = " + "\n  + ".join([*terms, "chain"])]
        for term in self._terms.values():
            value = term.value.values
            if value.ndim:
                axes = " × ".join(f"{dim}: {size}" for dim, size in term.value.sizes.items())
                lines.append(f"{term.given} = {value.min():g} .. {value.max():g} ({axes})")
            else:
                lines.append(f"{term.given} = {value:g}")
        lines += [f"bath of {channel.name}: {channel.bath!r}" for channel in self._channels]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def require_model(model: Unchecked) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an xnrg.Model, such as xnrg.anderson(...), not {model!r}")


# A model's attributes are public for good. So what other packages need of one is given here.


def terms_of(model: Model) -> Mapping[str, Term]:
    return model._terms


def observables_of(model: Model) -> dict[str, Operator]:
    return model._observables


def channels_of(model: Model) -> tuple[Channel, ...]:
    return model._channels


def fock_of(model: Model) -> Fock:
    """The space of the impurity and the first site of each channel."""
    return model._fock


def has_open_cutoffs(model: Model) -> bool:
    """Whether `accuracy=` may raise the bosons' cutoffs."""
    return model._open_cutoffs


def axes_of(model: Model) -> dict[str, int]:
    """The size of each axis of the grid."""
    values = {term.given: term.value for term in model._terms.values() if term.value.ndim}
    try:
        xr.align(*values.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the axes of {', '.join(values)} do not match: {error}") from None
    return {str(dim): size for value in values.values() for dim, size in value.sizes.items()}


def check_operator(model: Model, what: str, operator: object, hermitian: bool = True) -> None:
    """It must act on the model's sites. A `hermitian` one must be even in fermions too."""
    if not isinstance(operator, Operator):
        raise TypeError(f"{what} must be an operator, not {operator!r}")
    for site in operator._sites() - set(model._fock.sites):
        raise ValueError(f"{what} acts on {site!r}, which is not one of model.sites")
    if not hermitian:
        return
    if 1 in parities_of(operator):
        raise ValueError(f"{what} is odd in fermions: {operator}")
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = model._fock.matrix(operator)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"the matrix elements of {what} overflow")
    if norm(matrix - matrix.conj().T) > 1e-14 * norm(matrix):
        raise ValueError(f"{what} is not Hermitian: {operator}; add its .dag")


def with_sites(model: Model, sites: Mapping[str, Site]) -> Model:
    """The same model, with each site replaced by the one of its name if there is one."""
    terms = {k: replace(x, operator=on_sites(x.operator, sites)) for k, x in model._terms.items()}
    observables = {k: on_sites(x, sites) for k, x in model._observables.items()}
    changed = Model(terms, observables=observables)
    changed._open_cutoffs = model._open_cutoffs
    return changed
