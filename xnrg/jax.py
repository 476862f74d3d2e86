"""Results as functions that JAX differentiates by xnrg's derivatives (extra `jax`).

Each factory returns f(theta), where theta holds the couplings that `wrt` names; the model gives
the others. f works under `grad`, `jacfwd`, `jacrev`, `vmap` and `jit`, and needs JAX's 64-bit mode.

Examples
--------
>>> import jax
>>> jax.config.update("jax_enable_x64", True)
>>> F = xnrg.jax.free_energy(xnrg.anderson(-0.15, 0.3, 0.1), wrt="eps", T=0.1, N=6)
>>> round(jax.grad(F)(jax.numpy.array([-0.15])).item(), 6)
1.0
"""

from functools import partial

from ._calls.bridge import Bridge, Differentiable
from ._calls.function import Function
from ._types import ForeignArray

__all__ = ["expectation", "free_energy", "green_matsubara"]


def _wrap(function: Function) -> Differentiable:
    try:
        import jax
    except ImportError as error:
        raise ImportError('xnrg.jax needs JAX: install the extra "jax"') from error

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def jet(order: int, theta: ForeignArray) -> tuple[ForeignArray, ...]:
        kinds = tuple(
            jax.ShapeDtypeStruct(s, function.dtype) for s in function.shapes(theta.shape, order)
        )
        return jax.pure_callback(
            partial(function, order=order), kinds, theta, vmap_method="expand_dims"
        )

    @jet.defjvp
    def tangent(
        order: int, primals: tuple[ForeignArray, ...], tangents: tuple[ForeignArray, ...]
    ) -> ForeignArray:
        higher, (step,) = jet(order + 1, *primals), tangents
        moved = (
            jax.numpy.sum(x * jax.numpy.expand_dims(step, range(step.ndim - 1, x.ndim - 1)), -1)
            for x in higher[1:]
        )
        return higher[:-1], tuple(moved)

    def f(theta: ForeignArray) -> ForeignArray:
        if not jax.config.jax_enable_x64:
            raise ValueError('xnrg needs float64: call jax.config.update("jax_enable_x64", True)')
        return jet(0, jax.numpy.asarray(theta, dtype=float))[0]

    return f


_bridge = Bridge(_wrap)
free_energy = _bridge.free_energy
expectation = _bridge.expectation
green_matsubara = _bridge.green_matsubara
