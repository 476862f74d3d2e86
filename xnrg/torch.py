"""Results as functions that PyTorch differentiates by xnrg's derivatives (extra `torch`).

Each factory returns f(theta), where the last axis of the float64 tensor theta holds the couplings
that `wrt` names; the model gives the others. f works under `backward`, `vmap` and the transforms of
`torch.func`.

Examples
--------
>>> import torch
>>> F = xnrg.torch.free_energy(xnrg.anderson(-0.15, 0.3, 0.1), wrt="eps", T=0.1, N=6)
>>> round(torch.func.grad(F)(torch.tensor([-0.15], dtype=torch.float64)).item(), 6)
1.0
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ._calls.bridge import Bridge, Differentiable
from ._calls.function import Function
from ._types import ForeignArray

__all__ = [
    "absorption",
    "conductance",
    "evolve",
    "expectation",
    "free_energy",
    "green_matsubara",
    "self_energy",
    "spectrum",
    "transport",
    "tunneling",
]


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


def _wrap(function: Function) -> Differentiable:
    try:
        import torch
    except ImportError as error:
        raise ImportError('xnrg.torch needs PyTorch: install the extra "torch"') from error

    def spread(tensor: ForeignArray, like: ForeignArray) -> ForeignArray:
        """With axes put in before the last, to broadcast against `like`."""
        return tensor.reshape(*tensor.shape[:-1], *[1] * (like.ndim - tensor.ndim), -1)

    def weighted(theta: ForeignArray, weights: ForeignArray, slopes: ForeignArray) -> ForeignArray:
        terms = weights.conj()[..., None] * slopes
        terms = torch.view_as_real(terms)[..., 0] if terms.is_complex() else terms
        return terms.reshape(*theta.shape[:-1], -1, theta.shape[-1]).sum(-2)

    @contextmanager
    def nested(*saved: ForeignArray) -> Iterator[list[ForeignArray]]:
        """Within a `jvp`: let outer levels of forward mode see the work, and not this level.

        PyTorch turns forward mode off there, which would make their derivatives zero.
        """
        with torch.autograd.forward_ad._set_fwd_grad_enabled(True):
            yield [torch.autograd.forward_ad.unpack_dual(x).primal for x in saved]

    def pulled(theta: ForeignArray, weights: ForeignArray) -> ForeignArray:
        """The gradient by reverse mode."""
        if torch._C._functorch.is_legacy_batchedtensor(weights):
            # `vectorize=True` hides its batch of weights from us, so they share the Jacobian.
            return weighted(theta, weights, Derivative.apply(theta, 1, _Runs(function, 1)))
        if function.max_order > 1:
            return Pulled.apply(theta, weights)
        # Apart, so that the weights have their derivative even though theta has none.
        return Pulled.apply(theta.detach(), weights) + Unknown.apply(theta)

    class Unknown(torch.autograd.Function):
        """Zero, with a derivative that is refused."""

        generate_vmap_rule = True

        @staticmethod
        def forward(theta: ForeignArray) -> ForeignArray:
            return torch.zeros_like(theta)

        @staticmethod
        def setup_context(*_: object) -> None:
            pass

        @staticmethod
        def backward(_: object, step: ForeignArray) -> None:
            function.shapes(tuple(step.shape), 2)

        jvp = backward

    class Pulled(torch.autograd.Function):
        """A gradient by reverse mode. Its own derivatives come from forward AD."""

        @staticmethod
        def forward(theta: ForeignArray, weights: ForeignArray) -> ForeignArray:
            host = (x.detach().resolve_conj().cpu().numpy() for x in (theta, weights))
            return torch.tensor(function.pull(*host), device=theta.device)

        @staticmethod
        def setup_context(context: Any, inputs: tuple[ForeignArray, ...], _: object) -> None:
            context.save_for_backward(*inputs)
            context.save_for_forward(*inputs)

        @staticmethod
        def _curvature(
            theta: ForeignArray, weights: ForeignArray, step: ForeignArray
        ) -> ForeignArray:
            if function.max_order < 2:  # then `Unknown` stands for it
                return torch.zeros_like(theta)
            second = Derivative.apply(theta, 2, _Runs(function, 2))
            return weighted(theta, weights, (second * spread(step, second)).sum(-1))

        @staticmethod
        def backward(context: Any, step: ForeignArray) -> ForeignArray:
            theta, weights = context.saved_tensors
            slopes = Derivative.apply(theta, 1, _Runs(function, 1))
            return Pulled._curvature(theta, weights, step), (slopes * spread(step, slopes)).sum(-1)

        @staticmethod
        def jvp(context: Any, step: ForeignArray, change: ForeignArray) -> ForeignArray:
            with nested(*context.saved_tensors) as (theta, weights):
                slopes = Derivative.apply(theta, 1, _Runs(function, 1))
                return Pulled._curvature(theta, weights, step) + weighted(theta, change, slopes)

        @staticmethod
        def vmap(info: Any, dims: tuple[int | None, ...], *inputs: ForeignArray) -> ForeignArray:
            theta, weights = (
                x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
                for x, dim in zip(inputs, dims, strict=True)
            )
            if dims[0] is None:  # many weights at one point share its Jacobian
                return weighted(
                    theta, weights, Derivative.apply(inputs[0], 1, _Runs(function, 1))
                ), 0
            return Pulled.apply(theta, weights), 0

    class Derivative(torch.autograd.Function):
        """The derivative of one order. `runs` finds it, with those that will follow."""

        @staticmethod
        def forward(theta: ForeignArray, order: int, runs: _Runs) -> ForeignArray:
            return torch.tensor(runs.get(theta.detach().cpu().numpy(), order), device=theta.device)

        @staticmethod
        def setup_context(
            context: Any, inputs: tuple[ForeignArray, ...], output: ForeignArray
        ) -> None:
            theta, context.order, context.runs = inputs
            context.save_for_backward(theta)
            context.save_for_forward(theta)

        @staticmethod
        def backward(context: Any, gradient: ForeignArray) -> ForeignArray:
            (theta,) = context.saved_tensors
            if function.reverse and not context.order:
                return pulled(theta, gradient), None, None
            higher = Derivative.apply(theta, context.order + 1, context.runs)
            return weighted(theta, gradient, higher), None, None

        @staticmethod
        def jvp(context: Any, step: ForeignArray, *_: object) -> ForeignArray:
            with nested(*context.saved_tensors) as (theta,):
                higher = Derivative.apply(theta, context.order + 1, context.runs)
                return (higher * spread(step, higher)).sum(-1)

        @staticmethod
        def vmap(
            _: object, dims: tuple[int, ...], theta: ForeignArray, order: int, runs: _Runs
        ) -> ForeignArray:
            return Derivative.apply(theta.movedim(dims[0], 0), order, runs), 0

    def f(theta: ForeignArray) -> ForeignArray:
        if not isinstance(theta, torch.Tensor) or theta.dtype != torch.float64:
            raise TypeError("theta must be a tensor of dtype torch.float64")
        function.shapes(tuple(theta.shape), 0)
        wants_gradient = theta.requires_grad and torch.is_grad_enabled() and not function.reverse
        return Derivative.apply(theta, 0, _Runs(function, 1 if wants_gradient else 0))

    return torch.compiler.disable(f)  # a compiled program calls it as it is


_bridge = Bridge(_wrap)
free_energy = _bridge.free_energy
expectation = _bridge.expectation
green_matsubara = _bridge.green_matsubara
spectrum = _bridge.spectrum
self_energy = _bridge.self_energy
conductance = _bridge.conductance
transport = _bridge.transport
tunneling = _bridge.tunneling
evolve = _bridge.evolve
absorption = _bridge.absorption
