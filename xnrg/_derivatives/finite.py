"""Finite differences: the stencil as one batch with a frozen cut, and the choice of step."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._engine.compiled import Couplings
from .._engine.step import Batch
from .dnrg import Sources

SCAN = 10.0 ** -np.arange(1, 9)  # the default steps, relative to a coupling's size


@dataclass(frozen=True)
class Stencil:
    """`steps[point, step, a]` falls along its second axis.

    The forward rule is the paper's Eq. (5).
    """

    steps: np.ndarray
    central: bool
    order: int

    @property
    def count(self) -> int:
        return self.steps.shape[2]

    def weights(self, *key: int) -> dict[tuple[int, ...], float]:
        """The weight of each offset in one derivative, for steps of 1."""
        unit = np.eye(self.count, dtype=int)
        rule = {1: 0.5, -1: -0.5} if self.central else {1: 1.0, 0: -1.0}
        if len(set(key)) < len(key):
            rule = {1: 1.0, 0: -2.0, -1: 1.0} if self.central else {2: 1.0, 1: -2.0, 0: 1.0}
            key = key[:1]
        return {
            tuple((np.array(moves) @ unit[list(key)]).tolist()): float(
                np.prod([rule[m] for m in moves])
            )
            for moves in itertools.product(rule, repeat=len(key))
        }

    @cached_property
    def offsets(self) -> list[tuple[int, ...]]:
        """Every offset but the centre."""
        keys = [
            k for n in range(self.order) for k in itertools.product(range(self.count), repeat=n + 1)
        ]
        return sorted({offset for key in keys for offset in self.weights(*key) if any(offset)})

    @property
    def size(self) -> int:
        return 1 + self.steps.shape[1] * len(self.offsets)

    def spread(self, batch: Batch, sources: Sources) -> tuple[Batch, Sources]:
        """Each point followed by its stencil, and the observables that go with them."""
        moves = (self.steps[:, :, None, :] * self.offsets).reshape(len(batch), -1, self.count)
        moves = np.pad(moves, ((0, 0), (1, 0), (0, 0))).reshape(-1, self.count)
        rows = np.repeat(np.arange(len(batch)), self.size)
        arrays = list(batch.couplings.pick(rows, rows).arrays())
        observed: dict[tuple[int, ...], Couplings] = {}
        for key, direction in sources.directions.items():
            direction = direction.pick(rows, rows)
            if key[0] >= sources.active:
                observed[(key[0] - sources.active,)] = direction
                continue
            amount = np.prod(moves[:, list(key)], axis=1) / key.count(key[0])
            arrays = [a + (amount * d.T).T for a, d in zip(arrays, direction.arrays(), strict=True)]
        wide = replace(
            batch, couplings=Couplings(*arrays), scale=batch.scale[rows], leader=rows * self.size
        )
        return wide, Sources(observed, 0)

    def changes(self, values: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
        """For each offset, the change from the centre, as [point, step, ...]."""
        values = values.reshape(-1, self.size, *values.shape[1:])
        moved = (values[:, 1:] - values[:, :1]).reshape(
            *self.steps.shape[:2], -1, *values.shape[2:]
        )
        return {offset: moved[:, :, i] for i, offset in enumerate(self.offsets)}

    def over_steps(self, values: np.ndarray | float, *key: int) -> np.ndarray:
        """`values[point, step, ...]` divided by the steps of `key`."""
        return (np.transpose(values) / np.prod(self.steps[:, :, list(key)], axis=-1).T).T

    def quotients(self, values: np.ndarray, order: int) -> np.ndarray:
        """Difference quotients [point, step, ..., a] or [point, step, ..., a, b]."""
        changes = self.changes(values)
        found = [
            self.over_steps(
                sum(w * changes[o] for o, w in self.weights(*key).items() if any(o)), *key
            )
            for key in itertools.product(range(self.count), repeat=order)
        ]
        return np.stack(found, axis=-1).reshape(found[0].shape + (self.count,) * order)

    def choose(
        self, name: str, quotients: np.ndarray, order: int, rounding: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The quotient on the plateau and its error. `rounding[point]` is that of the values.

        A step must agree with every smaller one, as far as rounding lets that one tell. Large
        steps in a saturated response agree with each other too, and this rules them out.
        """
        if quotients.shape[1] == 1:
            return {name: quotients[:, 0]}
        steps = self.steps if order == 1 else self.steps[..., :, None] * self.steps[..., None, :]
        noise = (2**order * rounding / steps.T).T
        noise = np.expand_dims(noise, tuple(range(2, quotients.ndim - order)))
        errors = []
        for k in range(quotients.shape[1] - 1):
            apart = np.abs(quotients[:, k + 1 :] - quotients[:, k : k + 1])
            beyond = np.max(apart - noise[:, k + 1 :], axis=1)
            errors.append(2 * np.maximum(apart[:, 0], beyond) + noise[:, k])
        table = np.stack(errors, axis=1)
        best = np.argmin(np.where(np.isnan(table), np.inf, table), axis=1)[:, None]
        value, error = (np.take_along_axis(x, best, axis=1)[:, 0] for x in (quotients, table))
        return {name: value, f"{name}_error": error}
