"""The `xnrg` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import plot
from ._run.files import load, save
from ._run.job import run_job
from ._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xnrg: {message}; see xnrg --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xnrg", description="Run NRG jobs, and draw their results.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text, source, default in (
        ("run", "run a job file, and save the result as netCDF", "job.toml", ".nc"),
        ("plot", "draw a saved result", "result.nc", ".png"),
    ):
        command = commands.add_parser(name, help=text, description=text)
        command.add_argument("source", type=Path, metavar=source)
        command.add_argument(
            "-o", "--output", type=Path, help=f"by default the same name, with {default}"
        )
        command.add_argument("-f", "--force", action="store_true", help="overwrite the output")
        command.set_defaults(suffix=default)
    command.add_argument("--variable", help="by default the entropy, or the spectral function")
    return parser


def _draw(source: Path, output: Path, name: str | None) -> None:
    run = load(source).drop_vars("failed", errors="ignore")
    spectral = [str(k) for k, v in run.data_vars.items() if "omega" in v.dims]
    name = name or next(
        k for k in ("entropy_imp", "A", *spectral, *map(str, run.data_vars)) if k in run
    )
    dims = plot._variable(run, name, {}).dims
    along = next((dim for dim in ("omega", "n", "N", "T") if dim in dims), None)
    own = (along, "level", "wrt", "wrt2", "spin", "observable", "z")
    grid = [dim for dim in dims if dim not in own]
    # Of a grid, show a map at the lowest temperature, or else a few curves.
    lowest = (
        {"N": run.N.values[-1]}
        if along == "N"
        else {"T": run["T"].values.min()}
        if along == "T"
        else {}
    )
    if len(grid) == 2 and along in (None, "N", "T") and "level" not in dims:
        rest: dict[Any, Any] = {dim: run[dim].values[0] for dim in dims if dim not in grid} | lowest
        ax = plot.grid_map(run, name, **rest)
        ax.set_title(plot._text(", ".join(f"{dim} = {label}" for dim, label in rest.items())))
    elif "level" in dims:
        first = run.isel({dim: 0 for dim in dims if dim not in ("N", "level")})
        ax = plot._levels(first[name], "even", None)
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
            values = plot._variable(run if along else load(source), name, {})
            ax = plot._curves(
                None,
                values[along or grid[0]],
                values,
                str(along or grid[0]),
                plot._error(run if along else load(source), name, {}),
            )
        else:
            raise ValueError(f"{name} has no axis to draw it against; it is {run[name].values}")
    ax.figure.savefig(output, dpi=150)


def _line(text: object) -> None:
    print("xnrg:", " ".join(str(text).split()), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        output = arguments.output or arguments.source.with_suffix(arguments.suffix)
        if output.exists() and (output.is_dir() or output.samefile(arguments.source)):
            raise ValueError(f"the output {output} is a folder, or the input itself")
        if output.exists() and not arguments.force:
            raise ValueError(f"{output} exists; pass --force to overwrite it")
        if not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
            raise ValueError(f"the folder of {output} does not exist, or cannot be written")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _line(f"warning: {message}")
            if arguments.command == "plot":
                os.environ.setdefault("MPLBACKEND", "Agg")
                _draw(arguments.source, output, arguments.variable)
            else:
                run = run_job(arguments.source)
                save(run, output)
                if "failed" in run and run.failed.any():
                    _line(f"{output} is written, but some of its points failed")
                    return 1
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _line(error)
        return 1
    except KeyboardInterrupt:
        _line("interrupted; with a store, the same command resumes")
        return 130
    print(output)
    return 0
