"""The paper's baseline: a dense NRG without symmetry, in JAX, for `jacfwd` and `jacrev`.

Noise on the diagonal lifts the degeneracies that the derivative of `eigh` cannot take.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import xnrg


def free_energy(
    keep: int, N: int, sigma: float = 1e-6, beta_bar: float = 0.9
) -> Callable[[Any], Any]:
    """F at iteration N as a function of (eps, U, V), for a flat band and Λ = 3."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    hoppings = xnrg.wilson_chain(xnrg.FlatBand(), N=N).hoppings
    lower, sign = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
    site = np.array([np.kron(lower, np.eye(2)), np.kron(sign, lower)])
    parity = np.kron(sign, sign)

    def function(theta: Any) -> Any:
        random = np.random.default_rng(0)
        energies, ends, ground = (
            jnp.array([0.0, 1, 1, 2]) * theta[0] + jnp.array([0.0, 0, 0, 1]) * theta[1],
            site,
            0.0,
        )
        for n, t in enumerate([theta[2], *hoppings]):
            scale, size = 3.0 ** (-(n - 1) / 2), len(energies)
            hop = t * sum(
                jnp.kron(old.T, parity @ new) for old, new in zip(ends, site, strict=True)
            )
            diagonal = jnp.repeat(energies, 4) + scale * random.normal(0, sigma, 4 * size)
            levels, vectors = jnp.linalg.eigh(jnp.diag(diagonal) + hop + hop.T)
            ground, levels = ground + levels[0], levels - levels[0]
            kept = vectors[:, :keep].reshape(size, 4, -1)
            energies, ends = levels[:keep], jnp.einsum("ias,xab,ibt->xst", kept, site, kept)
        T = scale / beta_bar
        return ground - T * jax.nn.logsumexp(-levels / T)

    return function
