"""Models as plain data that JSON can hold."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .._baths.bands import Bath
from .._baths.records import bath_data, bath_from
from .._labelled import array_data, array_from
from .._types import Record
from .algebra import Factor, Operator, Site
from .model import Model
from .sites import Boson, Channel, Orbital, OrbitalMoment, Spin
from .terms import Term

_SITES = {kind.__name__: kind for kind in (Orbital, Channel, Spin, OrbitalMoment, Boson)}


def operator_data(operator: Operator) -> list[Any]:
    return [
        [value.real, value.imag, [[f.site.name, f.mode, f.raises] for f in word]]
        for word, value in operator._words.items()
    ]


def operator_from(data: list[Any], sites: Mapping[str, Site]) -> Operator:
    return Operator(
        {
            tuple(Factor(sites[name], mode, raises) for name, mode, raises in word): complex(re, im)
            for re, im, word in data
        }
    )


def _site_data(site: Site) -> Record:
    values = {field.name: getattr(site, field.name) for field in fields(site)}
    plain = {k: bath_data(v) if isinstance(v, Bath) else v for k, v in values.items()}
    return {"kind": type(site).__name__, **plain}


def _site_from(data: Record) -> Site:
    arguments: Record = {
        k: bath_from(v) if k == "bath" else v for k, v in data.items() if k != "kind"
    }
    return _SITES[data["kind"]](**arguments)


def model_data(model: Model) -> Record:
    terms = {
        name: {
            "given": term.given,
            **array_data(term.value),
            "operator": operator_data(term.operator),
            "width": term.width,
            "ratio": term.ratio,
            **({"role": term.role} if term.role else {}),
        }
        for name, term in model._terms.items()
    }
    return {
        "sites": [_site_data(site) for site in model.sites.values()],
        "terms": terms,
        "observables": {name: operator_data(op) for name, op in model._observables.items()},
        **({"any_labels": True} if model._any_labels else {}),
        **({"any_group": True} if model._any_group else {}),
    }


def model_from(data: Record) -> Model:
    sites = {site["name"]: _site_from(site) for site in data["sites"]}
    terms = {
        name: Term(
            term["given"],
            array_from(term),
            operator_from(term["operator"], sites),
            term["width"],
            term["ratio"],
            term.get("role"),
        )
        for name, term in data["terms"].items()
    }
    observables = {name: operator_from(op, sites) for name, op in data["observables"].items()}
    model = Model(terms, observables=observables)
    model._any_labels, model._any_group = bool(data.get("any_labels")), bool(data.get("any_group"))
    return model
