"""A result as a function of a vector of parameters, for other frameworks to differentiate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from .. import _checks
from .._baths.table import Hybridization
from .._declaration import checked
from .._models.algebra import words_of
from .._models.model import Model, channels_of, terms_of, with_sites
from .._models.protocol import steps_of
from .._models.sites import Channel, spins_of
from .._options.errors import NoErrorOptions
from .._options.parsed import Options, parse
from .._setup.along import contacts_of
from .._setup.builder import SetupBuilder
from .._setup.selection import choose_orbital
from .._types import ForeignArray, Keywords, Names, Unchecked
from .absorption import AbsorptionRun, parse_absorption
from .entries import ENTRIES
from .evolve import parse_evolve
from .evolve_run import EvolveRun
from .pullback import Back, pullback
from .readout_run import ReadoutRun
from .thermal import check_reach, temperatures
from .traits import TRAITS
from .transport import parse_transport
from .tunneling import parse_tunneling

_MANY = 6  # parameters, beyond which a way back beats carrying them all forward
_THERMAL = ("free_energy", "expectation")
_PARSERS: dict[str, Callable[..., tuple[ReadoutRun | EvolveRun | AbsorptionRun, Options]]] = {
    "absorption": parse_absorption,
    "evolve": parse_evolve,
    "transport": parse_transport,
    "tunneling": parse_tunneling,
}
_OPTIONS: dict[str, Keywords] = {
    "G_matsubara": {"omega": [], "self_energy": False},
    "Sigma_matsubara": {"omega": []},
    "conductance": {"omega": [], "self_energy": False},
}


class Function:
    """`quantity` names a variable of the entry point `call`, by default `thermal` or `green`.

    Derivatives are by forward or reverse AD, so they are those of the values that it returns.
    """

    def __init__(
        self,
        quantity: str,
        model: Model,
        wrt: Names,
        T: float,
        given: Mapping[str, Unchecked],
        call: str | None = None,
    ) -> None:
        call = call or ("thermal" if quantity in _THERMAL else "green")
        self.quantity, self.model, self.call = quantity, model, ENTRIES[call]
        self.protocol = TRAITS[call].protocol
        checked(NoErrorOptions, given)
        T = _checks.number("T", T)
        self.options = {"method": "forward_ad", **given, "T": T}
        self.options |= _OPTIONS.get(quantity, {}) if call == "green" else {}
        chosen, own_shape = parse(call, self.options), None
        if call in _PARSERS:
            run, chosen = _PARSERS[call](model, T, self.options | {"wrt": wrt})
            own_shape, chosen = run.prepare(model, chosen).shape, chosen.changed(wrt=())
            # They must not follow from the point at which the function is called.
            self.options |= {name: getattr(chosen, name) for name in chosen.chosen}
        builder = SetupBuilder(model, chosen)
        check_reach(builder, temperatures(T))
        self.names = _checks.names("wrt", wrt)
        if builder.grid.sizes or not self.names:
            raise ValueError("model must be one point, and wrt must name a coupling")
        self.table = self._table() if "table" in set(self.names) - set(model.couplings) else None
        self.hoppings = self._hoppings(builder) if self.table else []
        self.couplings = [name for name in self.names if name != "table" or not self.table]
        model.replace(**dict.fromkeys(self.couplings, 0.0))  # which checks their names
        values = [f"table_{j}" for j in range(len(self.table.omega))] if self.table else []
        self.wrt = [
            x for name in self.names for x in ([name] if name in self.couplings else values)
        ]
        self.shape = self._shape(builder) if own_shape is None else own_shape
        self.dtype = np.dtype(complex if quantity.startswith(("G", "Sigma")) else float)
        self.max_order = 2 if quantity == "free_energy" and not self.table else 1
        plain = chosen.method == "forward_ad" and chosen.store is None
        self.reverse = plain and len(self.wrt) > _MANY
        self._last: tuple[np.ndarray, xr.Dataset, Back] | None = None

    def _table(self) -> Hybridization:
        table, *others = {channel.bath for channel in channels_of(self.model)}
        if others or not isinstance(table, Hybridization):
            raise ValueError(
                "wrt names table, which needs one Hybridization as the bath of all channels"
            )
        return table

    def _hoppings(self, builder: SetupBuilder) -> list[str]:
        """The couplings that make up V, which follows the table's values."""
        assert self.table is not None
        for contact in contacts_of(builder, range(len(builder.chains.modes))).values():
            if abs(contact.weight / (math.pi * self.table.fixed_V**2) - 1) > 1e-9:
                raise ValueError("wrt names table, so the hopping must be the V that it fixes")
        found = []
        for name, term in terms_of(self.model).items():
            hops = [
                len(word) == 2 and sum(isinstance(x.site, Channel) for x in word) == 1
                for word in words_of(term.operator)
            ]
            if any(hops) and (not all(hops) or name in self.names):
                raise ValueError(
                    f"wrt names table, which fixes the hopping: {name} must hold nothing else, "
                    "and cannot be in wrt too"
                )
            found += [name] if any(hops) else []
        return found

    def _shape(self, builder: SetupBuilder) -> tuple[int, ...]:
        if self.quantity == "free_energy":
            return ()
        if self.quantity == "expectation":
            if not builder.observed:
                raise ValueError("observe must name something to average")
            return (len(builder.observed),)
        if (orbital := choose_orbital(builder, self.options.get("orbital"))) is None:
            raise ValueError("the model has no orbital, and so no G")
        if self.quantity == "conductance":
            return ()
        if self.quantity.endswith("matsubara"):
            return len(spins_of(orbital)), _checks.integer(
                "matsubara", self.options["matsubara"], least=1
            )
        return len(spins_of(orbital)), _checks.reals("omega", self.options["omega"]).size

    def shapes(self, theta: tuple[int, ...], order: int) -> list[tuple[int, ...]]:
        """Of the value and each derivative, for parameters of shape `theta`."""
        if theta[-1:] != (len(self.wrt),):
            raise ValueError(
                f"the last axis must hold {', '.join(self.names)}, which are {len(self.wrt)} "
                f"numbers, but the shape is {theta}"
            )
        if order > self.max_order:
            raise NotImplementedError(
                f"xnrg's {self.quantity} has derivatives up to order {self.max_order}: difference "
                "those for higher ones"
            )
        return [theta[:-1] + self.shape + theta[-1:] * n for n in range(order + 1)]

    def _model_at(self, points: np.ndarray) -> Model:
        """With a table there is one point. Its values fix the hopping V."""
        own = {k: xr.DataArray(points[:, self.wrt.index(k)], dims="point") for k in self.couplings}
        if self.table is None:
            return self.model.replace(**own)
        values = points[0, [name not in self.couplings for name in self.wrt]]
        table = Hybridization(self.table.omega, values, mirror=False)
        if len(table.omega) < len(values):
            raise ValueError("the table must not vanish on its outermost intervals")
        model = with_sites(
            self.model, {f.name: replace(f, bath=table) for f in channels_of(self.model)}
        )
        growth = table.fixed_V / self.table.fixed_V
        return model.replace(**{k: growth * model.couplings[k] for k in self.hoppings} | own)

    def _arguments(self, points: np.ndarray) -> Keywords:
        model = self._model_at(points)
        protocol = {self.protocol: steps_of(model)} if self.protocol else {}
        return {"model": model, **protocol, **self.options}

    def _batches(self, count: int) -> list[slice]:
        return [slice(i, i + 1) for i in range(count)] if self.table else [slice(count)]

    def _pullback(self, points: np.ndarray) -> tuple[xr.Dataset, Back]:
        """The last one is kept, as its gradient is usually asked for next."""
        last = self._last
        if last is None or not np.array_equal(last[0], points):
            found = pullback(self.call, wrt=self.names, **self._arguments(points))
            last = self._last = points.copy(), *found
        return last[1:]

    def _jet(self, points: np.ndarray, order: int) -> list[np.ndarray]:
        if self.reverse and not order:
            run = self._pullback(points)[0]
        else:
            options: Keywords = {"wrt": self.names if order else (), "order": max(order, 1)}
            run = self.call(**self._arguments(points), **options)
        run = run.sel(wrt=self.wrt) if order else run
        found = [run[prefix + self.quantity] for prefix in ("", "d_", "d2_")[: order + 1]]
        return [(x.mean("z", skipna=False) if "z" in x.dims else x).values.ravel() for x in found]

    def __call__(self, theta: ForeignArray, order: int) -> tuple[np.ndarray, ...]:
        """The value and its derivatives up to `order`. Leading axes of `theta` run as one batch."""
        theta = np.asarray(theta)
        shapes = self.shapes(theta.shape, order)
        points = theta.reshape(math.prod(theta.shape[:-1]), len(self.wrt))
        jets = zip(
            *(self._jet(points[own], order) for own in self._batches(len(points))), strict=True
        )
        return tuple(
            np.concatenate(x).reshape(shape) for x, shape in zip(jets, shapes, strict=True)
        )

    def pull(self, theta: ForeignArray, weights: ForeignArray) -> np.ndarray:
        """The gradient of Re Σ conj(weights) · value. Both have the same leading axes."""
        theta, found = np.asarray(theta), []
        points = theta.reshape(math.prod(theta.shape[:-1]), len(self.wrt))
        weights = np.asarray(weights).reshape(len(points), 1, *self.shape)
        for own in self._batches(len(points)):
            run, back = self._pullback(points[own])
            variable = run[self.quantity]
            shifts = variable.sizes.get("z", 1)
            spread = np.repeat(weights[own] / shifts, shifts, axis=1).reshape(variable.shape)
            found.append(back({self.quantity: spread}).sel(wrt=self.wrt).values.ravel())
        return np.concatenate(found).reshape(theta.shape)
