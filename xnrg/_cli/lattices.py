"""The lattices and the local models that a job of DMFT may name. The orbital c hops."""

from collections.abc import Callable

from .._models.model import Model
from .._models.sites import Boson, Orbital, Spin, exchange, hopping
from ..dmft import Lattice

c = Orbital("c")


def kondo(J: float, spin: float = 0.5, U: float = 0.0) -> Model:
    return Model(J=(J, exchange(Spin("S", spin), c)), U=(U, c.n_up * c.n_down))


def periodic_anderson(eps: float, U: float, V: float) -> Model:
    f = Orbital("f")
    return Model(eps=(eps, f.n), U=(U, f.n_up * f.n_down), V=(V, hopping(c, f)))


def holstein(g: float, omega0: float, levels: int, U: float = 0.0) -> Model:
    b = Boson("b", levels)
    phonons = {"g": (g, (b.a + b.a.dag) * (c.n - 1)), "omega0": (omega0, b.n)}
    return Model(phonons, U=(U, c.n_up * c.n_down))


LOCAL_MODELS: dict[str, Callable[..., Model]] = {
    x.__name__: x for x in (kondo, periodic_anderson, holstein)
}
LATTICES: dict[str, Callable[..., Lattice]] = {
    "wannier90": Lattice.from_wannier90,
    "square": Lattice.square,
    "cubic": Lattice.cubic,
    "triangular": Lattice.triangular,
}
