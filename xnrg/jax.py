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

from collections.abc import Callable
from functools import partial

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

_Linear = Callable[[ForeignArray, ForeignArray], ForeignArray]


def _reversible(function: Function, forward: _Linear) -> _Linear:
    """`forward(theta, step)` as a primitive of JAX, whose transpose is xnrg's reverse mode.

    With `custom_vjp` in its place, `jacfwd` and `hessian` would stop working.
    """
    import jax
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    @jax.custom_jvp
    def pull(theta: ForeignArray, cotangent: ForeignArray) -> ForeignArray:
        kind = jax.ShapeDtypeStruct(theta.shape, theta.dtype)
        return jax.pure_callback(
            function.pull, kind, theta, cotangent.conj(), vmap_method="broadcast_all"
        )

    def pull_by_jacobian(theta: ForeignArray, cotangent: ForeignArray) -> ForeignArray:
        return jax.vjp(partial(forward, theta), theta)[1](cotangent)[0]

    def transpose(cotangent: ForeignArray, theta: ForeignArray, _: object) -> ForeignArray:
        return None, pull(theta, ad.instantiate_zeros(cotangent))

    def batched(arguments: tuple[ForeignArray, ...], axes: tuple[int | None, ...]) -> ForeignArray:
        if axes[0] is None:  # many steps from one point share its Jacobian
            return jax.vmap(forward, axes)(*arguments), 0
        theta, step = (
            x if a is None else jax.numpy.moveaxis(x, a, 0)
            for x, a in zip(arguments, axes, strict=True)
        )
        return primitive.bind(theta, jax.numpy.broadcast_to(step, theta.shape)), 0

    pull.defjvp(partial(jax.jvp, pull_by_jacobian))
    primitive = Primitive("xnrg_tangent")
    primitive.def_impl(forward)
    primitive.def_abstract_eval(
        lambda theta, _: jax.core.ShapedArray(function.shapes(theta.shape, 0)[0], function.dtype)
    )
    mlir.register_lowering(primitive, mlir.lower_fun(forward, multiple_results=False))
    ad.primitive_jvps[primitive] = lambda x, dx: jax.jvp(
        forward, tuple(x), tuple(map(ad.instantiate_zeros, dx))
    )
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batched
    return primitive.bind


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

    def moved(slopes: ForeignArray, step: ForeignArray) -> ForeignArray:
        spread = jax.numpy.expand_dims(step, range(step.ndim - 1, slopes.ndim - 1))
        return jax.numpy.sum(slopes * spread, -1)

    if function.reverse:
        push = _reversible(function, lambda theta, step: moved(jet(1, theta)[1], step))

    @jet.defjvp
    def tangent(
        order: int, primals: tuple[ForeignArray, ...], tangents: tuple[ForeignArray, ...]
    ) -> ForeignArray:
        if function.reverse and not order:
            return jet(0, *primals), (push(*primals, *tangents),)
        higher = jet(order + 1, *primals)
        return higher[:-1], tuple(moved(x, *tangents) for x in higher[1:])

    def f(theta: ForeignArray) -> ForeignArray:
        if not jax.config.jax_enable_x64:
            raise ValueError('xnrg needs float64: call jax.config.update("jax_enable_x64", True)')
        return jet(0, jax.numpy.asarray(theta, dtype=float))[0]

    return f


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
