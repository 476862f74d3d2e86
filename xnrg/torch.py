"""Results as functions that PyTorch differentiates by xnrg's derivatives (extra `torch`).

Each factory returns f(theta), where the last axis of the float64 tensor theta holds the couplings
that `wrt` names; the model gives the others. Further options are those of `xnrg.thermal` or
`xnrg.green`.
"""

from collections.abc import Callable
from typing import Any

from ._models.model import Model
from ._run.function import Function

__all__ = ["expectation", "free_energy", "green_matsubara"]


def _wrap(function: Function) -> Callable[[Any], Any]:
    try:
        import torch
    except ImportError as error:
        raise ImportError('xnrg.torch needs PyTorch: install the extra "torch"') from error

    class Derivative(torch.autograd.Function):
        """The derivative of one order. `known` lists those found so far; a run adds more."""

        @staticmethod
        def forward(context: Any, theta: Any, order: int, known: list[Any]) -> Any:
            if len(known) <= order:
                known[:] = function(theta.detach().cpu().numpy(), order)
            context.save_for_backward(theta)
            context.order, context.known = order, known
            return torch.tensor(known[order], device=theta.device)

        @staticmethod
        def backward(context: Any, gradient: Any) -> Any:
            (theta,) = context.saved_tensors
            higher = Derivative.apply(theta, context.order + 1, context.known)
            terms = (gradient.conj()[..., None] * higher).real
            return terms.reshape(*theta.shape[:-1], -1, theta.shape[-1]).sum(-2), None, None

    def f(theta: Any) -> Any:
        if not isinstance(theta, torch.Tensor) or theta.dtype != torch.float64:
            raise TypeError("theta must be a tensor of dtype torch.float64")
        order = int(theta.requires_grad and torch.is_grad_enabled())
        return Derivative.apply(theta, 0, list(function(theta.detach().cpu().numpy(), order)))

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
