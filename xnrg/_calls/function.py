"""A result as a function of a vector of couplings, for other frameworks to differentiate."""

import math

import numpy as np
import xarray as xr

from .. import _checks
from .._defaults import passed
from .._models.model import Model
from .._models.sites import spins_of
from .._setup.builder import SetupBuilder
from .._setup.options import parse
from .._setup.selection import choose_orbital
from .._types import ForeignArray, Keywords
from .green import green
from .thermal import check_reach, temperatures, thermal


class Function:
    """`quantity` is "free_energy", "expectation" or "G_matsubara".

    Derivatives are by forward AD, so they are those of the values that it returns.
    """

    def __init__(self, quantity: str, model: Model, arguments: Keywords) -> None:
        self.quantity, self.model, self.wrt = (
            quantity,
            model,
            _checks.names("wrt", arguments["wrt"]),
        )
        options = self.options = passed(arguments, arguments.keys() - {"self", "model", "wrt"})
        T = options["T"] = _checks.number("T", options["T"])
        chosen = parse("green" if quantity == "G_matsubara" else "thermal", options)
        if chosen.errors or chosen.accuracy:
            raise ValueError(
                "errors and accuracy do not apply to a function, whose settings must stay fixed: "
                "find them with thermal or green, and pass those"
            )
        builder = SetupBuilder(model, chosen)
        check_reach(builder, temperatures(T))
        if builder.grid.sizes or not self.wrt:
            raise ValueError("model must be one point, and wrt must name a coupling")
        model.replace(**dict.fromkeys(self.wrt, 1.0))
        self.shape: tuple[int, ...] = ()
        if quantity == "expectation":
            if not chosen.observe:
                raise ValueError("observe must name something to average")
            self.shape = (len(chosen.observe),)
        elif quantity == "G_matsubara":
            if (orbital := choose_orbital(builder, options.get("orbital"))) is None:
                raise ValueError("the model has no orbital, and so no G")
            self.shape = (
                len(spins_of(orbital)),
                _checks.integer("matsubara", options["matsubara"], least=1),
            )
        self.dtype = np.dtype(complex if quantity == "G_matsubara" else float)
        self.max_order = 2 if quantity == "free_energy" else 1

    def shapes(self, theta: tuple[int, ...], order: int) -> list[tuple[int, ...]]:
        """Of the value and each derivative, for couplings of shape `theta`."""
        if theta[-1:] != (len(self.wrt),):
            raise ValueError(
                f"the last axis must hold {', '.join(self.wrt)}, but the shape is {theta}"
            )
        if order > self.max_order:
            raise NotImplementedError(
                f"{self.quantity} has derivatives up to order {self.max_order}"
            )
        return [theta[:-1] + self.shape + theta[-1:] * n for n in range(order + 1)]

    def __call__(self, theta: ForeignArray, order: int) -> tuple[np.ndarray, ...]:
        """The value and its derivatives up to `order`. Leading axes of `theta` run as one batch."""
        theta = np.asarray(theta)
        shapes = self.shapes(theta.shape, order)
        columns = theta.reshape(math.prod(theta.shape[:-1]), len(self.wrt)).T
        model = self.model.replace(
            **{k: xr.DataArray(v, dims="point") for k, v in zip(self.wrt, columns, strict=True)}
        )
        options: Keywords = {**self.options, "wrt": self.wrt if order else ()}
        if self.quantity == "G_matsubara":
            run = green(model, omega=[], self_energy=False, **options)
        else:
            run = thermal(model, order=2 if order == 2 else 1, **options)
        found = [run[prefix + self.quantity] for prefix in ("", "d_", "d2_")[: order + 1]]
        found = [x.mean("z", skipna=False) if "z" in x.dims else x for x in found]
        return tuple(
            np.array(x.values).reshape(shape) for x, shape in zip(found, shapes, strict=True)
        )
