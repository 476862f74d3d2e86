"""A chunk of points as a piece of work that can travel to another process."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Backend, may_pass_in_halves, out_of_memory, release_memory
from .._derivatives.finite import Stencil
from .._engine.compiled import CompiledModel
from .._engine.precision import Drift
from .._engine.step import Batch
from .._observables.readings import Differentiation
from .._progress import coefficient_bar
from .._types import Arrays, Progress

# NaN is a value of these: it marks a state that a shell does not have, or a kink.
_MAY_BE_NAN = ("level", "d_level", "d2_level", "d2_ground_energy")


@dataclass
class Outcome:
    """`arrays` has one row for each of `rows`; `failures` says why the other points have none."""

    rows: np.ndarray
    arrays: Arrays
    backend: str
    failures: dict[int, str] = field(default_factory=dict)


@dataclass
class Chunk:
    """`compiled_by_z` goes with the chains of `batch`.

    `connect`, if given, finds the backend on the machine where the work runs.
    """

    measure: Callable[..., Arrays]
    batch: Batch
    compiled_by_z: list[CompiledModel]
    differentiation: Differentiation
    rows: np.ndarray
    stencil: Stencil | None = None
    connect: Callable[[], Backend] | None = None
    progress: Progress = False

    def pick(self, points: np.ndarray, chains: np.ndarray, rows: np.ndarray) -> "Chunk":
        batch, differentiation = self.batch, self.differentiation
        return replace(
            self,
            batch=replace(
                batch,
                compiled=self.compiled_by_z[chains[0]],
                couplings=batch.couplings.pick(points, chains),
                scale=batch.scale[chains],
            ),
            compiled_by_z=[self.compiled_by_z[i] for i in chains],
            differentiation=replace(
                differentiation,
                sources=differentiation.sources.pick(points, chains),
                series=differentiation.series and differentiation.series.pick(points, chains),
                uniform=differentiation.uniform and differentiation.uniform.pick(points, chains),
            ),
            rows=rows,
            stencil=self.stencil and replace(self.stencil, steps=self.stencil.steps[points]),
        )

    def _measure(self) -> Arrays:
        # A backend tracks the threads of one run, and chunks may run side by side.
        drift = Drift()
        batch = replace(
            self.batch, backend=replace(self.batch.backend), drift=drift, rows=self.rows
        )
        extra = [] if self.stencil is None else [self.stencil]
        # One dense block cannot be shared out, so BLAS gets the threads.
        threads = 1 if batch.compiled.symmetry.groups else batch.backend.workers
        with (
            batch.backend.active(threads),
            np.errstate(all="ignore"),
            coefficient_bar(self.progress),
        ):
            arrays = self.measure(batch, self.differentiation, *extra)
            if batch.backend.precision == "single":
                arrays["drift"] = drift.result(batch.backend, len(batch))
        if self.differentiation.regularize is None:
            for name, values in arrays.items():
                if not name.startswith(_MAY_BE_NAN) and not np.isfinite(values).all():
                    raise FloatingPointError(f"{name} is not finite")
        return arrays

    def run(self) -> list[Outcome]:
        """Halve the chunk when memory runs out, or to find a point that fails."""
        if self.connect is not None:
            return replace(
                self, batch=replace(self.batch, backend=self.connect()), connect=None
            ).run()
        alike = np.array([compiled is self.batch.compiled for compiled in self.compiled_by_z])
        if not alike.all():
            return self._run_parts([np.flatnonzero(alike), np.flatnonzero(~alike)])
        backend = self.batch.backend
        try:
            return [Outcome(self.rows, self._measure(), backend.name)]
        except Exception as error:
            numerical = isinstance(error, np.linalg.LinAlgError | ArithmeticError)
            if not (numerical or may_pass_in_halves(error)):
                raise
            reason, too_large = f"{type(error).__name__}: {error}", out_of_memory(error)
        release_memory(backend)
        if len(self.rows) == 1 and numerical and backend.precision == "single":
            # A derivative can outgrow its range, as that of a free moment does on a long chain.
            double = replace(self.batch, backend=replace(backend, precision="double"))
            return replace(self, batch=double).run()
        if len(self.rows) == 1 and too_large and backend.optional:
            return replace(self, batch=replace(self.batch, backend=backend.on_host(1))).run()
        if len(self.rows) == 1:
            return [Outcome(self.rows[:0], {}, backend.name, {int(self.rows[0]): reason})]
        return self._run_parts(np.array_split(np.arange(len(self.rows)), 2))

    def _run_parts(self, parts: list[np.ndarray]) -> list[Outcome]:
        return [outcome for x in parts for outcome in self.pick(x, x, self.rows[x]).run()]
