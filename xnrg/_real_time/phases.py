"""Σ_ij C_ij exp(-i (E_i - E_j) t) on one shell, exactly, for many times.

The phase is a product of one for the row and one for the column. So the sum is a product of C
with a matrix [state, time], and takes no sine for each pair of states.
"""

import numpy as np

from .._arrays import Array, Backend
from .._symmetry.matrix import BlockMatrix
from .._symmetry.states import States
from .frame import TurningFrame

_AT_ONCE = 64  # times, so that their phases stay in the cache


def _over_times(frame: TurningFrame, backend: Backend, values: Array) -> BlockMatrix:
    """From an array [..., batch, state, column]."""
    states, width = frame.states, values.shape[-1]
    columns = States(states.sectors, np.full(len(states.sizes), width), 0 * states.sizes, width)
    data = backend.reshape(backend.cast(values), *values.shape[:-2], states.length * width)
    return BlockMatrix(backend, states.sectors.scalar, states, columns, data)


def _angles(frame: TurningFrame, times: np.ndarray) -> Array:
    place = frame.backend.upload_real
    return place(frame.energies[:, :, None]) * place(times[:, None, :])


def _portions(count: int) -> list[slice]:
    return [slice(start, min(start + _AT_ONCE, count)) for start in range(0, count, _AT_ONCE)]


def _of_real(frame: TurningFrame, weights: list[BlockMatrix], angles: Array) -> list[Array]:
    """With real products, of the cosines and of the sines."""
    backend, xp, found = frame.backend, frame.backend.xp, []
    roots, cast = backend.upload_real(np.sqrt(frame.shell.dims)[:, None]), backend.in_complex().cast
    cos, sin = (_over_times(frame, backend, f(angles) * roots) for f in (xp.cos, xp.sin))
    for matrix in weights:
        of_cos, of_sin = matrix @ cos, matrix @ sin
        real = cos.column_sums(of_cos) + sin.column_sums(of_sin)
        found.append(cast(real) + 1j * cast(cos.column_sums(of_sin) - sin.column_sums(of_cos)))
    return found


def _of_complex(frame: TurningFrame, weights: list[BlockMatrix], angles: Array) -> list[Array]:
    backend = weights[0].backend
    roots = backend.upload_real(np.sqrt(frame.shell.dims)[:, None])
    phases = _over_times(frame, backend, backend.xp.exp(1j * backend.cast(angles)) * roots)
    return [phases.conj().column_sums(matrix @ phases) for matrix in weights]


def at_times(frame: TurningFrame, weights: list[BlockMatrix], times: np.ndarray) -> list[Array]:
    """For each of the `weights`, a complex array [..., batch, time]. `times` is [batch, time]."""
    summed = _of_complex if weights[0].backend.complex else _of_real
    each = [
        summed(frame, weights, _angles(frame, times[:, own])) for own in _portions(times.shape[1])
    ]
    return [frame.backend.join(list(pieces), -1) for pieces in zip(*each, strict=True)]


def from_times(
    frame: TurningFrame, backend: Backend, cotangent: np.ndarray, times: np.ndarray
) -> BlockMatrix:
    """The transpose of `at_times`, for a `cotangent[member, batch, time]`."""
    in_complex, each = backend.in_complex(), []
    for own in _portions(times.shape[1]):
        phases = backend.xp.exp(1j * in_complex.cast(_angles(frame, times[:, own])))
        scaled = phases * in_complex.upload(cotangent[:, :, None, own] * frame.shell.dims[:, None])
        left, right = (_over_times(frame, in_complex, x) for x in (scaled, phases))
        each.append(left @ right.H)
    total = sum(each[1:], each[0])
    return total.on(backend) if backend.complex else total.real(backend)


def total(frame: TurningFrame, weights: BlockMatrix, where: BlockMatrix) -> Array:
    """[..., batch]: the sum over the elements that are 1 in `where`."""
    counted = where.copy(frame.states.sectors.dims.astype(float)).on(weights.backend)
    return frame.backend.xp.sum((weights * counted).data, axis=-1)


def from_total(
    frame: TurningFrame, backend: Backend, cotangent: np.ndarray, where: BlockMatrix
) -> BlockMatrix:
    counted = where.copy(frame.states.sectors.dims.astype(float)).on(backend)
    return counted * backend.upload((cotangent if backend.complex else cotangent.real)[..., None])
