"""How long a run will take, before it starts: to choose a backend, and threads or processes.

It is good to a factor of three or four. No GPU constant was measured by us: docs/gpu.md has their
sources, and `benchmarks/gpu.py` applies them to the calls that a run really makes.
"""

import math
from dataclasses import dataclass

from .._setup.setup import Setup
from .sizing import members_of, states_of_steps


@dataclass(frozen=True)
class Machine:
    """Seconds. A call of the eigensolver takes `latency` · n, and `square` · n² + `cube` · n³ for
    each of its n × n matrices."""

    call: float
    latency: float
    square: float
    cube: float
    flop: float
    byte: float

    def eigensolver(self, size: float, count: float) -> float:
        return self.latency * size + count * (self.square * size**2 + self.cube * size**3)


CORE = {
    "double": Machine(6e-6, 0.0, 85e-9, 90e-12, 1 / 25e9, 1 / 8e9),
    "single": Machine(6e-6, 0.0, 60e-9, 30e-12, 1 / 50e9, 1 / 8e9),
}
GPU = {
    "double": Machine(12e-6, 36e-6, 3e-9, 25e-12, 1 / 500e9, 1 / 400e9),
    "single": Machine(12e-6, 36e-6, 1.5e-9, 2e-12, 1 / 10e12, 1 / 400e9),
}
_HOST_STEP, _HOST_STATE = 2e-3, 100e-9  # bookkeeping: for a step, and for each state of each point
_LAUNCHES, _GROUPS, _PADDING = 1.7, 3, 1.5  # on a GPU: kernels a call, eigensolves a step, work
_GIL = 0.3  # the share of a run that threads cannot share


@dataclass
class Cost:
    """Of all `rows` of a run. `steps` holds the size of a large block, and their number."""

    rows: int
    precision: str
    steps: list[tuple[float, float]]
    calls: float  # of one batch
    states: float  # of one point, in all steps
    passes: float  # matrix products of a block's full size that go with its eigensolve

    def _arithmetic(self, machine: Machine) -> float:
        itemsize = 4 if self.precision == "single" else 8
        each = (
            count * self.passes * size**2 * (2 * size * machine.flop + 12 * itemsize * machine.byte)
            for size, count in self.steps
        )
        return self.rows * (sum(each) + self.states * _HOST_STATE)

    def on_one_core(self) -> float:
        core = CORE[self.precision]
        solver = self.rows * sum(core.eigensolver(size, count) for size, count in self.steps)
        overhead = self.calls * core.call + len(self.steps) * _HOST_STEP
        return solver + self._arithmetic(core) + overhead * math.ceil(self.rows / 64)

    def on_cpu(self, workers: int) -> float:
        """Processes share out the points, and threads the blocks of each."""
        apart = min(workers, self.rows)
        return self.on_one_core() / apart * max(_GIL, apart / workers)

    def on_gpu(self) -> float:
        gpu = GPU[self.precision]
        solver = sum(
            gpu.eigensolver(size, self.rows * count * _PADDING) + (_GROUPS - 1) * gpu.latency * size
            for size, count in self.steps
        )
        overhead = self.calls * _LAUNCHES * gpu.call + len(self.steps) * _HOST_STEP
        return solver + self._arithmetic(gpu) + overhead


def cost_of(setup: Setup, probes: int = 0, stencil: int = 1) -> Cost:
    """`probes` counts the operators of `green`, and `stencil` the points of finite differences."""
    sources, states = setup.differentiation.sources, states_of_steps(setup)
    shapes = [group.shape for group in setup.compiled.symmetry.groups]
    divisor, large = (math.prod(x[i] for x in shapes) for i in range(2))
    steps = [(max(1.0, count / divisor), 3 * large if setup.complex else large) for count in states]
    carried = 0 if stencil > 1 else len(sources.singles) + len(sources.pairs)
    whole = len({a for pair in sources.pairs for a in pair}) + (3 * sources.active if probes else 0)
    each = 1.4 if setup.differentiation.forward else 0.4
    passes = 0.2 + each * carried + 2 * whole + probes * (1 + 2 * carried)
    calls = (155 if carried else 110) + (300 if whole else 0)  # of one step, on a GPU
    if probes:
        calls += 1300 if carried else 400
    rows = setup.grid.size * len(setup.chains.scale) * stencil
    entries = sum(states) / members_of(setup)
    return Cost(rows, setup.options.precision, steps, calls * len(steps), entries, passes)
