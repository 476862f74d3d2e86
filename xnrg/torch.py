"""Results as functions that PyTorch differentiates by xnrg's derivatives (extra `torch`).

Each factory returns f(theta), where the last axis of the float64 tensor theta holds the couplings
that `wrt` names; the model gives the others. f works under `backward`, `vmap` and the transforms of
`torch.func`. Further options are those of `xnrg.thermal` or `xnrg.green`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._calls.function import Function
from ._models.model import Model

__all__ = ["expectation", "free_energy", "green_matsubara"]


class _Runs:
    """The last run for one call of f. Each goes at least to the order `least`."""

    def __init__(self, function: Function, least: int) -> None:
        self.function, self.least = function, least
        self.theta = np.empty(0)
        self.found: tuple[np.ndarray, ...] = ()

    def get(self, theta: np.ndarray, order: int) -> np.ndarray:
        if len(self.found) <= order or not np.array_equal(theta, self.theta):
            self.found, self.theta = self.function(theta, max(order, self.least)), theta.copy()
        return self.found[order]


def _wrap(function: Function) -> Callable[[Any], Any]:
    try:
        import torch
    except ImportError as error:
        raise ImportError('xnrg.torch needs PyTorch: install the extra "torch"') from error

    def spread(tensor: Any, like: Any) -> Any:
        """With axes put in before the last, to broadcast against `like`."""
        return tensor.reshape(*tensor.shape[:-1], *[1] * (like.ndim - tensor.ndim), -1)

    class Derivative(torch.autograd.Function):
        """The derivative of one order. `runs` finds it, with those that will follow."""

        @staticmethod
        def forward(theta: Any, order: int, runs: _Runs) -> Any:
            return torch.tensor(runs.get(theta.detach().cpu().numpy(), order), device=theta.device)

        @staticmethod
        def setup_context(context: Any, inputs: Any, output: Any) -> None:
            theta, context.order, context.runs = inputs
            context.save_for_backward(theta)
            context.save_for_forward(theta)

        @staticmethod
        def backward(context: Any, gradient: Any) -> Any:
            (theta,) = context.saved_tensors
            higher = Derivative.apply(theta, context.order + 1, context.runs)
            terms = (gradient.conj()[..., None] * higher).real
            return terms.reshape(*theta.shape[:-1], -1, theta.shape[-1]).sum(-2), None, None

        @staticmethod
        def jvp(context: Any, step: Any, *_: Any) -> Any:
            (theta,) = context.saved_tensors
            higher = Derivative.apply(theta, context.order + 1, context.runs)
            return (higher * spread(step, higher)).sum(-1)

        @staticmethod
        def vmap(_: Any, dims: Any, theta: Any, order: int, runs: _Runs) -> Any:
            return Derivative.apply(theta.movedim(dims[0], 0), order, runs), 0

    def f(theta: Any) -> Any:
        if not isinstance(theta, torch.Tensor) or theta.dtype != torch.float64:
            raise TypeError("theta must be a tensor of dtype torch.float64")
        function.shapes(tuple(theta.shape), 0)
        wants_gradient = theta.requires_grad and torch.is_grad_enabled()
        return Derivative.apply(theta, 0, _Runs(function, 1 if wants_gradient else 0))

    return f


def free_energy(model: Model, *, wrt: Any, T: float, **options: Any) -> Callable[[Any], Any]:
    """f(theta) = F at temperature T. It can be differentiated twice."""
    return _wrap(Function("free_energy", model, wrt, T, **options))


def expectation(
    model: Model, *, wrt: Any, T: float, observe: Any, **options: Any
) -> Callable[[Any], Any]:
    """f(theta) = the thermal averages of `observe`."""
    return _wrap(Function("expectation", model, wrt, T, observe=observe, **options))


def green_matsubara(
    model: Model, *, wrt: Any, T: float, matsubara: int, **options: Any
) -> Callable[[Any], Any]:
    """f(theta) = G(iω_n), complex, of shape (spin, n)."""
    return _wrap(Function("G_matsubara", model, wrt, T, matsubara=matsubara, **options))
