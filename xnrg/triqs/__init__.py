"""xnrg as an impurity solver for TRIQS, and conversions between the objects of the two."""

try:
    import triqs.gf as _gf  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"xnrg.triqs needs TRIQS 3.3, which Python could not import ({error}). TRIQS is not on "
        "PyPI. Make an environment with `micromamba create -n triqs -c conda-forge triqs pip`, "
        "or the same with conda, and install xnrg into that with pip"
    ) from error

from ._functions import from_Delta, from_gf, to_gf
from ._lattices import from_lattice, to_lattice
from ._operators import from_operator, to_operator
from ._solver import Solver

__all__ = [
    "Solver",
    "from_Delta",
    "from_gf",
    "from_lattice",
    "from_operator",
    "to_gf",
    "to_lattice",
    "to_operator",
]
