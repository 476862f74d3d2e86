"""A model: named couplings times operators."""

import copy
import html
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._baths.zeeman import Zeeman, strongest
from .._types import Numbers, Unchecked
from .algebra import Operator, Site, on_sites, parities_of
from .baths import bundles, with_superconductors
from .fields import field_names, field_values, zeeman_of
from .fock import Fock, norm
from .sites import Channel, OrbitalMoment
from .terms import Term, TermLike, as_term, checked_value, checked_width


class Model:
    """H = Σ θ_a h_a + chains, from terms `name=(value, operator)`.

    This is the form of the paper's Eq. (B1). A model without a `Channel` is one site of a lattice,
    which `dmft.solve` takes as `local`.

    Parameters
    ----------
    terms, **more
        Each coupling's value and operator, as a mapping or as keywords. A value is a real number,
        a list (an axis of a grid) or a DataArray (broadcast by dimension name). An operator is
        Hermitian and even in fermions, and may be complex. A repulsion may be `numpy.inf`.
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
    _any_labels = False
    _any_group = False
    _whole: "Model | None" = None  # if it is a part of a grid over a field
    _changes: Mapping[str, xr.DataArray] = MappingProxyType({})  # see `protocol.py`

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
        given = {name: as_term(name, term) for name, term in {**(terms or {}), **more}.items()}
        self._terms = with_superconductors(given)
        sites = set().union(*(term.operator._sites() for term in self._terms.values()))
        names = [site.name for site in sites]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two different sites are named {name!r}")
        self._fock = Fock(sites)
        self._channels = tuple(site for site in self._fock.sites if isinstance(site, Channel))
        for name, term in self._terms.items():
            check_operator(self, f"term {name}", term.operator)
            if np.isinf(term.value.values).any() and not _only_forbids(self._fock, term.operator):
                raise ValueError(
                    f"{term.given} must be finite: only a repulsion may be infinite, whose "
                    "operator is zero in some states of definite occupations and "
                    "positive in the others"
                )
            if term.width in self._terms:
                raise ValueError(f"{term.width} names both a term and the width of {name}")
        bundles(self._channels)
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
        return {name: x.copy() if x.ndim else float(x) for name, x in values_of(self).items()}

    @property
    def operators(self) -> dict[str, Operator]:
        """The operator of each coupling, then the observables."""
        local = {name: term.operator for name, term in self._terms.items() if not term.role}
        return local | self._observables

    def replace(self, **couplings: Numbers) -> "Model":
        """The same model with other values of some couplings."""
        terms = dict(self._terms)
        owners = {n: name for name, term in terms.items() for n in (name, term.width) if n}
        fields, sites = field_names_of(self), {}
        changes = {k: checked_value(k, couplings.pop(k)) for k in self._changes if k in couplings}
        for given, value in couplings.items():
            if _checks.choice("coupling", given, [*owners, *fields]) in fields:
                h = checked_value(given, value)
                for f in fields[given]:
                    if f.name in sites:
                        raise ValueError(f"give only one of h and h_{f.name}")
                    sites[f.name] = replace(f, bath=Zeeman(h, zeeman_of(f).bath))
                continue
            name = owners[given]
            if terms[name] is not self._terms[name]:
                raise ValueError(f"give only one of {name} and {terms[name].width}")
            checked = (checked_value if given == name else checked_width)(given, value)
            terms[name] = replace(terms[name], given=given, value=checked)
        model = self._like(terms, sites)
        return with_changes(model, {**self._changes, **changes}) if changes else model

    def _like(self, terms: Mapping[str, Term], sites: Mapping[str, Site]) -> "Model":
        observables = self._observables
        if sites:
            terms = {k: replace(x, operator=on_sites(x.operator, sites)) for k, x in terms.items()}
            observables = {k: on_sites(x, sites) for k, x in observables.items()}
        model = Model(terms, observables=observables)
        model._open_cutoffs, model._any_labels = self._open_cutoffs, self._any_labels
        model._any_group = self._any_group
        return with_changes(model, self._changes) if self._changes else model

    def __repr__(self) -> str:
        terms = [f"{name} ({term.operator})" for name, term in self._terms.items() if not term.role]
        lines = ["H = " + "\n  + ".join([*terms, "chain"] if self._channels else terms)]
        for name, value in values_of(self).items():
            if value.ndim:
                axes = " × ".join(f"{dim}: {size}" for dim, size in value.sizes.items())
                lines.append(f"{name} = {value.values.min():g} .. {value.values.max():g} ({axes})")
            else:
                lines.append(f"{name} = {value.values:g}")
        lines += [f"bath of {channel.name}: {channel.bath!r}" for channel in self._channels]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _only_forbids(fock: Fock, operator: Operator) -> bool:
    matrix = fock.matrix(operator)
    diagonal = matrix.diagonal().real
    return abs(diagonal.min()) < 1e-12 and np.isclose(abs(matrix).sum(), diagonal.sum(), 1e-12, 0)


def require_model(model: Unchecked) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an xnrg.Model, such as xnrg.anderson(...), not {_checks.shown(model)}"
        )
    if not model._channels:
        raise ValueError("the model has no bath: no term acts on a Channel")


# A model's attributes are public for good. So what other packages need of one is given here.


def terms_of(model: Model) -> Mapping[str, Term]:
    return model._terms


def field_names_of(model: Model) -> dict[str, list[Channel]]:
    taken = {name for key, term in model._terms.items() for name in (key, term.width or key)}
    return field_names(model._channels, taken)


def fields_of(model: Model) -> dict[str, xr.DataArray]:
    return field_values(field_names_of(model))


def values_of(model: Model) -> dict[str, xr.DataArray]:
    """Of every coupling, by the name that it was given under."""
    own = {term.given: term.value for term in model._terms.values()}
    return own | fields_of(model) | dict(model._changes)


def changes_of(model: Model) -> Mapping[str, xr.DataArray]:
    return model._changes


def with_changes(model: Model, changes: Mapping[str, xr.DataArray]) -> Model:
    """With the values of a protocol, which count as couplings in grids and in `replace`."""
    driven = copy.copy(model)
    driven._changes = changes
    axes_of(driven)
    return driven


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


def takes_any_labels(model: Model) -> bool:
    """Whether it is of a kind that came with orbital symmetry, so that no program counts on the
    quantum numbers that it would have without."""
    return model._any_labels or any(isinstance(x, OrbitalMoment) for x in model._fock.sites)


def takes_any_group(model: Model) -> bool:
    """The same for the quantum numbers that it would have without SU(N) and Sp(2N)."""
    return model._any_group


def is_a_moment(model: Model) -> bool:
    """Whether it is `coqblin_schrieffer`, whose orbitals only stand for a moment, and have no G."""
    return model._any_group and "constraint" in model.couplings


def with_any_labels(model: Model) -> Model:
    """The same model, for which "auto" may take the cheapest symmetry whatever its labels."""
    found = copy.copy(model)
    found._any_labels = True
    return found


def axes_of(model: Model) -> dict[str, int]:
    """The size of each axis of the grid."""
    values = {name: value for name, value in values_of(model).items() if value.ndim}
    try:
        xr.align(*values.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"the axes of {', '.join(values)} do not match: {error}") from None
    return {str(dim): size for value in values.values() for dim, size in value.sizes.items()}


def check_operator(model: Model, what: str, operator: object, hermitian: bool = True) -> None:
    """It must act on the model's sites. A `hermitian` one must be even in fermions too."""
    if not isinstance(operator, Operator):
        raise TypeError(f"{what} must be an operator, not {_checks.shown(operator)}")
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
    return model._like(model._terms, sites)


def at_strongest_field(model: Model) -> Model:
    """It stands for a grid over a field, in the choices that all its runs must share."""
    grids = {name: strongest(h) for name, h in fields_of(model).items() if h.ndim}
    return model.replace(**grids) if grids else model._whole or model


def part_of_grid(model: Model, values: Mapping[str, xr.DataArray]) -> Model:
    """Some points that have one field, from the `values` of their couplings."""
    fields = fields_of(model)
    part = model.replace(**{k: x.values[0] if k in fields else x for k, x in values.items()})
    part._whole = at_strongest_field(model)
    return part
