"""Green's functions, from TRIQS's to xnrg's and back."""

from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator
from triqs.gf import BlockGf, Gf, MeshImFreq, MeshReFreq

from .. import _checks
from .._baths.matrix_table import MatrixHybridization
from .._types import Unchecked
from ._axes import RealAxis, with_negative_frequencies
from ._hybridization import Scalar, baths_of, checked_input, table_of
from ._layout import BlockLayout, Blocks, GfStruct

TriqsFunction: TypeAlias = Any  # a BlockGf, or a Gf
TriqsMesh: TypeAlias = Any

ONLY_REAL = (
    "the NRG needs Δ on real frequencies, and continuing it from imaginary ones is ill-posed. Fill "
    "Delta_w on a MeshReFreq, as in `S.Delta_w << t**2 * S.G_w`, or call `S.update_Delta(lattice, "
    "mu)`, and pass the levels and -μ as h_loc0"
)


def frequencies_of(mesh: TriqsMesh) -> np.ndarray:
    """Those of a `MeshReFreq`. A symmetric one comes out symmetric to the last digit."""
    middle, half = (mesh.w_max + mesh.w_min) / 2, (mesh.w_max - mesh.w_min) / 2
    return middle + half * (2 * np.arange(len(mesh)) - (len(mesh) - 1)) / (len(mesh) - 1)


def blocks_of(what: str, function: Unchecked) -> Blocks:
    """A copy of its data."""
    if not isinstance(function, BlockGf | Gf):
        raise TypeError(f"{what} must be a BlockGf or a Gf, not {_checks.shown(function)}")
    blocks = dict(iter(function)) if isinstance(function, BlockGf) else {"0": function}
    found = {}
    for name, g in blocks.items():
        values = g.data[:, None, None] if g.data.ndim == 1 else g.data
        if values.ndim != 3 or values.shape[1] != values.shape[2]:
            raise ValueError(f"{what} must be square matrices over one frequency")
        found[name] = np.array(values, complex)
    return found


def require_real_axis(what: str, function: TriqsFunction) -> None:
    if not isinstance(function.mesh, MeshReFreq):
        raise ValueError(f"{what} is on a {type(function.mesh).__name__}, but {ONLY_REAL}")


def _layout_of(blocks: Blocks) -> BlockLayout:
    return BlockLayout.of([(name, x.shape[-1]) for name, x in blocks.items()])


def from_Delta(Delta_w: TriqsFunction) -> Scalar | list[Scalar | None] | MatrixHybridization:
    """The bath of a hybridization function, for a model that is written in xnrg.

    Parameters
    ----------
    Delta_w
        A `BlockGf` or a `Gf` on a `MeshReFreq`. Its indices are read as in `from_operator`.

    Returns
    -------
    bath
        A `Hybridization`, a `SpinDependent` one, a list with one for each orbital if they differ,
        or a `MatrixHybridization` if they mix.

    Examples
    --------
    >>> from triqs.gf import Gf, MeshReFreq, SemiCircular
    >>> Delta = Gf(mesh=MeshReFreq(-2, 2, 401), target_shape=(1, 1))
    >>> _ = Delta << 0.25 * SemiCircular(1.0)
    >>> round(xnrg.triqs.from_Delta(Delta).fixed_V, 3)
    0.5
    """
    blocks = blocks_of("Delta_w", Delta_w)
    require_real_axis("Delta_w", Delta_w)
    axis, layout = RealAxis(frequencies_of(Delta_w.mesh), np.empty(0), True), _layout_of(blocks)
    given = checked_input("Delta_w", axis, blocks)
    if any(x.any() for x in given.offset.values()):
        _checks.warn(f"Delta_w holds a constant, which belongs among the levels: {given.offset}")
    baths = baths_of(*table_of(given, layout, T=0.0), layout.spins)
    if isinstance(baths, list) and baths[0] is not None and all(x is baths[0] for x in baths):
        return baths[0]
    return baths


def from_gf(function: TriqsFunction) -> xr.DataArray:
    """A Green's function or a self-energy, laid out as `G_matrix` is in a result of `green`.

    Parameters
    ----------
    function
        A `BlockGf` or a `Gf`, on a `MeshReFreq` or on a `MeshImFreq` of fermions. Its indices are
        read as in `from_operator`.

    Returns
    -------
    xarray.DataArray
        Over `row`, `column` and `omega`, or the indices `n` of the positive Matsubara frequencies.

    Examples
    --------
    >>> S = xnrg.triqs.Solver(10.0, [("up", 1), ("dn", 1)], n_iw=5)
    >>> xnrg.triqs.from_gf(S.G_iw).row.values.tolist()
    ['d↑', 'd↓']
    """
    blocks = blocks_of("function", function)
    layout, mesh = _layout_of(blocks), function.mesh
    values, labels = np.moveaxis(layout.joined(blocks), 0, -1), [*map(str, layout.modes)]
    coords: dict[str, Any] = {"row": labels, "column": labels}
    if isinstance(mesh, MeshReFreq):
        return xr.DataArray(values, coords | {"omega": frequencies_of(mesh)})
    count = _positive_frequencies(mesh)
    found = xr.DataArray(values[..., -count:], coords | {"n": np.arange(count)})
    return found.assign_coords(T=1 / mesh.beta)


def _positive_frequencies(mesh: Unchecked) -> int:
    if not isinstance(mesh, MeshImFreq) or mesh.statistic != "Fermion":
        raise TypeError(
            f"the mesh must be a MeshReFreq, or a MeshImFreq of fermions, not {_checks.shown(mesh)}"
        )
    return mesh.last_index() + 1


def _over_modes(variable: xr.DataArray, axis: str, spins: int) -> np.ndarray:
    """[frequency, mode, mode], from a variable of `green` or of `dmft.solve`."""
    orbitals = [x for x in ("orbital", "band") if x in variable.dims]
    inner = ["row", "column"] if "row" in variable.dims else orbitals
    if others := set(variable.dims) - {axis, "spin", *inner}:
        raise ValueError(
            f"variable has the further axes {sorted(map(str, others))}: select a point"
        )
    by_mode = inner == ["row", "column"] and variable.row.dtype.kind in "UO"
    if by_mode:
        return variable.transpose(axis, *inner).values
    if "spin" not in variable.dims:
        variable = variable.drop_vars("spin", errors="ignore").expand_dims(spin=spins)
    values = variable.transpose(axis, "spin", *inner).values
    if "row" not in inner:
        values = values.reshape(*values.shape[:2], -1, 1)
        values = values * np.eye(values.shape[2])
    whole = np.einsum("wsab,st->wasbt", values, np.eye(values.shape[1]))
    return whole.reshape(len(whole), values.shape[1] * values.shape[2], -1)


def _on_real_mesh(nodes: np.ndarray, values: np.ndarray, mesh: TriqsMesh) -> np.ndarray:
    omega = frequencies_of(mesh)
    if len(nodes) < 2 or omega[0] < nodes.min() - 1e-12 or omega[-1] > nodes.max() + 1e-12:
        held = f"from {nodes.min():g} to {nodes.max():g}" if len(nodes) else "no frequencies"
        raise ValueError(f"the mesh reaches beyond the variable, which has {held}")
    if not np.isfinite(values).all():
        raise ValueError("variable is not finite everywhere")
    nodes, order = np.unique(nodes, return_index=True)
    real, imag = (PchipInterpolator(nodes, x[order])(omega) for x in (values.real, values.imag))
    return real + 1j * imag


def _on_matsubara(variable: xr.DataArray, values: np.ndarray, mesh: TriqsMesh) -> np.ndarray:
    count = _positive_frequencies(mesh)
    if "T" in variable.coords and not np.isclose(float(variable.coords["T"]) * mesh.beta, 1):
        raise ValueError(f"the mesh has beta = {mesh.beta:g}, which is not 1/T of the variable")
    if not np.array_equal(variable.n.values[:count], np.arange(count)):
        raise ValueError(
            f"the mesh has {count} positive frequencies, and the variable lacks some: make the "
            f"result with matsubara={count}"
        )
    return with_negative_frequencies(values[:count])[-len(mesh) :]


def to_gf(variable: xr.DataArray, mesh: TriqsMesh, gf_struct: GfStruct) -> TriqsFunction:
    """A variable of `xnrg.green` or of `xnrg.dmft.solve`, as a `BlockGf`.

    Parameters
    ----------
    variable
        Such as `run.G`, `run.Sigma_matrix` or `run.G_matsubara`, at one point of a grid.
    mesh
        A `MeshReFreq` within the variable's frequencies, onto which it is interpolated; or a
        `MeshImFreq` of fermions at the temperature of the result.
    gf_struct
        Its indices are read as in `from_operator`.

    Examples
    --------
    >>> from triqs.gf import MeshImFreq
    >>> run = xnrg.green(xnrg.anderson(-0.15, 0.3, 0.1), T=0.05, N=10, matsubara=4)
    >>> G = xnrg.triqs.to_gf(run.G_matsubara, MeshImFreq(20, "Fermion", 4), [("up", 1), ("dn", 1)])
    >>> G["up"].data.shape
    (8, 1, 1)
    """
    layout, axis = BlockLayout.of(gf_struct), "omega" if isinstance(mesh, MeshReFreq) else "n"
    if not isinstance(variable, xr.DataArray):
        raise TypeError(f"variable must be one such as run.G, not {_checks.shown(variable)}")
    if axis not in variable.dims:
        raise ValueError(f"a {type(mesh).__name__} needs a variable over {axis}")
    values = _over_modes(variable, axis, layout.spins)
    if values.shape[1] != len(layout.indices):
        raise ValueError(
            f"variable has {values.shape[1]} modes, and gf_struct {len(layout.indices)}"
        )
    layout.refuse_between_blocks("variable", values, 1e-9 * np.abs(values).max(initial=0.0))
    if axis == "omega":
        values = _on_real_mesh(variable.omega.values, values, mesh)
    else:
        values = _on_matsubara(variable, values, mesh)
    found = BlockGf(mesh=mesh, gf_struct=layout.gf_struct)
    for name, own in layout.split(values).items():
        found[name].data[:] = own
    return found
