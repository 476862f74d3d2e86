"""The `xnrg` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .._results.files import save
from .._version import __version__
from .draw import draw
from .job import run_job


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
                draw(arguments.source, output, arguments.variable)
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
