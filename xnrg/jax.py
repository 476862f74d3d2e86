"""Results as functions that JAX differentiates by xnrg's derivatives (extra `jax`).

Each factory returns f(theta), where theta holds the couplings that `wrt` names; the model gives
the others. f works under `grad`, `jacfwd`, `jacrev`, `vmap` and `jit`, and needs JAX's 64-bit mode.
Further options are those of `xnrg.thermal` or `xnrg.green`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from ._calls.function import Function
from ._models.model import Model

__all__ = ["expectation", "free_energy", "green_matsubara"]


def _wrap(function: Function) -> Callable[[Any], Any]:
    try:
        import jax
    except ImportError as error:
        raise ImportError('xnrg.jax needs JAX: install the extra "jax"') from error

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def jet(order: int, theta: Any) -> tuple[Any, ...]:
        kinds = tuple(
            jax.ShapeDtypeStruct(s, function.dtype) for s in function.shapes(theta.shape, order)
        )
        return jax.pure_callback(
            partial(function, order=order), kinds, theta, vmap_method="expand_dims"
        )

    @jet.defjvp
    def tangent(order: int, primals: Any, tangents: Any) -> Any:
        higher, (step,) = jet(order + 1, *primals), tangents
        moved = (
            jax.numpy.sum(x * jax.numpy.expand_dims(step, range(step.ndim - 1, x.ndim - 1)), -1)
            for x in higher[1:]
        )
        return higher[:-1], tuple(moved)

    def f(theta: Any) -> Any:
        if not jax.config.jax_enable_x64:
            raise ValueError('xnrg needs float64: call jax.config.update("jax_enable_x64", True)')
        return jet(0, jax.numpy.asarray(theta, dtype=float))[0]

    return f


def free_energy(model: Model, *, wrt: Any, T: float, **options: Any) -> Callable[[Any], Any]:
    """f(theta) = F at temperature T. It has a `hessian` too."""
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
