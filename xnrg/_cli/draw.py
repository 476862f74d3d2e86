"""`xnrg plot`: a picture that suits a saved result."""

from pathlib import Path

from .. import plot
from .._drawing import draw_curves, draw_levels, error_of, plain_text, variable
from .._results.files import load
from .._types import Label


def draw(source: Path, output: Path, name: str | None) -> None:
    run = load(source).drop_vars("failed", errors="ignore")
    spectral = [str(k) for k, v in run.data_vars.items() if "omega" in v.dims]
    in_time = run.attrs.get("call") == "evolve"
    name = name or next(
        k
        for k in (
            "entropy_imp",
            "A",
            "dI_dV",
            "ac_conductance",
            *spectral,
            *(("expectation", "current") if in_time else ()),
            *map(str, run.data_vars),
        )
        if k in run
    )
    dims = variable(run, name, {}).dims
    axes = ("t",) * in_time + ("omega", "bias", "Omega", "n", "N", "T")
    along = next((dim for dim in axes if dim in dims), None)
    own = (along, "level", "wrt", "wrt2", "spin", "observable", "z", "tip", "source", "drain")
    grid = [dim for dim in dims if dim not in (*own, "lead")]
    # Of a grid, show a map at the lowest temperature, or else a few curves.
    lowest = (
        {"N": run.N.values[-1]}
        if along == "N"
        else {"T": run["T"].values.min()}
        if along == "T"
        else {}
    )
    if len(grid) == 2 and along in (None, "N", "T") and "level" not in dims:
        rest: dict[Label, Label] = {
            dim: run[dim].values[0] for dim in dims if dim not in grid
        } | lowest
        ax = plot.grid_map(run, name, **rest)
        ax.set_title(plain_text(", ".join(f"{dim} = {label}" for dim, label in rest.items())))
    elif "level" in dims:
        first = run.isel({dim: 0 for dim in dims if dim not in ("N", "level")})
        ax = draw_levels(first[name], "even", None)
    else:
        run = run.isel(
            {
                dim: slice(
                    None, None, -(-run.sizes[dim] // 6) if dim == grid[0] else run.sizes[dim]
                )
                for dim in grid
            }
        )
        if along in ("omega", "N", "T"):
            ax = (plot.spectrum if along == "omega" else plot.thermodynamics)(run, name)
        elif along or grid:
            values = variable(run if along else load(source), name, {})
            ax = draw_curves(
                None,
                values[along or grid[0]],
                values,
                str(along or grid[0]),
                error_of(run if along else load(source), name, {}),
            )
        else:
            raise ValueError(f"{name} has no axis to draw it against; it is {run[name].values}")
    ax.figure.savefig(output, dpi=150)
