"""Protocols: the couplings that change, and when.

A model carries its protocol as further values, named "start@2" and "eps@2" for step 2. So they
span grids and are replaced just as its couplings are. Step k brings in Hamiltonian k + 1.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from .. import _checks
from .._labelled import array_data, array_from
from .._types import Numbers, Record, Unchecked
from .model import (
    Model,
    axes_of,
    changes_of,
    field_names_of,
    require_model,
    terms_of,
    values_of,
    with_changes,
)
from .terms import checked_value

Change: TypeAlias = Mapping[str, Numbers]
Protocol: TypeAlias = Change | Sequence[tuple[Numbers, Change]]

MAX_STEPS = 1000
START = "start"


def _listed(protocol: Unchecked) -> Sequence[Unchecked]:
    if isinstance(protocol, Mapping):
        return [(0.0, protocol)]
    if not isinstance(protocol, list | tuple) or not protocol:
        raise TypeError(
            "protocol must be a dict of new couplings, or a list of (start, dict), not "
            + _checks.shown(protocol)
        )
    if len(protocol) > MAX_STEPS:
        raise ValueError(f"the protocol has {len(protocol)} steps, and the limit is {MAX_STEPS}")
    for k, step in enumerate(protocol):
        if not (isinstance(step, list | tuple) and len(step) == 2 and isinstance(step[1], Mapping)):
            raise TypeError(f"step {k} must be (start, {{coupling: value}}): {_checks.shown(step)}")
    return protocol


def owners_of(model: Model) -> dict[str, str]:
    """The term that each name sets. A hybridization has two names."""
    return {x: name for name, term in terms_of(model).items() for x in (name, term.width) if x}


def _check_change(model: Model, k: int, change: Mapping[str, Unchecked]) -> None:
    owners = owners_of(model)
    for name in change:
        if name in field_names_of(model):
            raise ValueError(
                f"step {k} changes {name}, a field on a band, whose every value has its own Wilson "
                "chain. Only a field on the impurity can change"
            )
        if _checks.choice(f"coupling in step {k}", name, owners) == START:
            raise ValueError(f"a coupling that changes cannot be named {START!r}: rename it")
        if name != owners[name] and owners[name] in change:
            raise ValueError(f"give only one of {owners[name]} and {name} in step {k}")


def _check_order(starts: list[xr.DataArray]) -> None:
    for k, start in enumerate(starts):
        _checks.reals(f"the start of step {k}", start.values, max_ndim=None)
        if k and (start.variable <= starts[k - 1].variable).any():
            raise ValueError(f"the starts are out of order: step {k} must start after step {k - 1}")


def with_protocol(model: Model, protocol: Unchecked) -> Model:
    require_model(model)
    changes = {}
    for k, (start, change) in enumerate(_listed(protocol)):
        _check_change(model, k, change)
        for name, value in {START: start, **change}.items():
            changes[f"{name}@{k}"] = checked_value(f"{name}@{k}", value)
            if name != owners_of(model).get(name, name) and (changes[f"{name}@{k}"] < 0).any():
                raise ValueError(f"{name} must not be negative, as it is in step {k}")
    driven = with_changes(_without_axis_t(model), changes)
    _check_order([start for start, _ in steps_of(driven)])
    return driven


def _without_axis_t(model: Model) -> Model:
    """The axis of a coupling t gives way to that of the time."""
    along = {k: x for k, x in values_of(model).items() if "t" in x.dims or "t" in x.coords}
    return model.replace(**{k: x.rename(t="t_value") for k, x in along.items()}) if along else model


def steps_of(model: Model) -> list[tuple[xr.DataArray, dict[str, xr.DataArray]]]:
    """Its protocol, as it could be passed again."""
    found: dict[str, dict[str, xr.DataArray]] = {}
    for key, value in changes_of(model).items():
        name, _, k = key.partition("@")
        found.setdefault(k, {})[name] = value
    return [(change.pop(START), change) for change in found.values()]


def protocol_data(model: Model) -> list[Record]:
    return [
        {name: array_data(value) for name, value in {START: start, **change}.items()}
        for start, change in steps_of(model)
    ]


def protocol_from(data: list[Record]) -> list[tuple[xr.DataArray, dict[str, xr.DataArray]]]:
    steps = [{name: array_from(value) for name, value in step.items()} for step in data]
    return [(step.pop(START), step) for step in steps]


def changed_terms(model: Model) -> list[str]:
    owners = owners_of(model)
    return list(dict.fromkeys(owners[name] for _, change in steps_of(model) for name in change))


def at_all_steps(model: Model) -> Model:
    """A model without a protocol, whose one axis runs over the points and their Hamiltonians."""
    steps, sizes, owners = steps_of(model), axes_of(model), owners_of(model)
    if not steps:
        return model
    values, changed = {}, changed_terms(model)
    for name, term in terms_of(model).items():
        if name not in changed and not term.value.ndim:
            continue
        history = [term.coupling]
        for _, change in steps:
            new = [(key, x) for key, x in change.items() if owners[key] == name]
            amplitudes = [x if key == name else (term.ratio * x) ** 0.5 for key, x in new]
            history += amplitudes or history[-1:]
        table = np.stack([x.variable.set_dims(sizes).values.ravel() for x in history], axis=1)
        values[name] = xr.DataArray(table.ravel(), dims="point")
    if not values:  # then only the number of points is needed
        name, term = next(iter(terms_of(model).items()))
        count = (len(steps) + 1) * int(np.prod([*sizes.values()]))
        values[name] = xr.DataArray(np.full(count, term.coupling.item()), dims="point")
    return with_changes(model, {}).replace(**values)


def staircase(
    times: Numbers, **couplings: Callable[[float], float]
) -> list[tuple[float, dict[str, float]]]:
    """A protocol for `evolve`, from couplings that are functions of time.

    Parameters
    ----------
    times
        The starts of the steps, in rising order. A step takes the values at its middle, so its
        error falls like the square of its length. The last one takes those at its start, and holds.
    **couplings
        A function of time for each coupling that changes.

    Returns
    -------
    list
        Pairs of a start and a dict of values.

    Examples
    --------
    >>> xnrg.staircase([0, 1, 2], eps=lambda t: -0.1 * t)
    [(0.0, {'eps': -0.05}), (1.0, {'eps': -0.15000000000000002}), (2.0, {'eps': -0.2})]
    """
    starts = np.atleast_1d(_checks.reals("times", times))
    if len(starts) > MAX_STEPS:
        raise ValueError(f"times has {len(starts)} steps, and the limit is {MAX_STEPS}")
    if (np.diff(starts) <= 0).any():
        raise ValueError("times must rise")
    if not couplings or not all(map(callable, couplings.values())):
        raise TypeError("give each coupling that changes as a function of time, as in eps=np.sin")
    middles = np.append((starts[:-1] + starts[1:]) / 2, starts[-1]).tolist()
    return [
        (
            start,
            {name: _checks.number(f"{name} at t = {t:g}", f(t)) for name, f in couplings.items()},
        )
        for start, t in zip(starts.tolist(), middles, strict=True)
    ]
