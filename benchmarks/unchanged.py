"""Hold a change of design to an earlier commit: python -m benchmarks.unchanged [COMMIT].

Both versions make the same calls. Every variable, errors too, must agree to rounding, and the
attributes and the warnings must be the same. `--records FOLDER` keeps the earlier commit's results,
so that they are computed once for a series of changes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import xnrg

from .release import ROOT, package_at

ROUNDING = 1e-9  # of a variable's largest value, or of 1 if that is larger

OMEGA = np.linspace(-1, 1, 5)
TABLE = xnrg.Hybridization(OMEGA, 0.04 + 0.01 * OMEGA)
MATRIX = xnrg.MatrixHybridization(
    [-1, 1], [[[0.04, 0.01j], [-0.01j, 0.03]], [[0.04, 0.02], [0.02, 0.03]]], indices="spin"
)
DOT = xnrg.anderson(-0.1, 0.3, Gamma=0.04)
ON_TABLE = xnrg.anderson(-0.1, 0.3, bath=TABLE)
ON_MATRIX = xnrg.anderson(-0.1, 0.3, bath=MATRIX)
ON_CHAIN = xnrg.anderson(-0.1, 0.3, 0.1, bath=xnrg.wilson_chain(TABLE, Lambda=4, z=0.5, N=6))
SHIBA = xnrg.anderson(-0.12, 0.3, Gamma=0.04, bath=xnrg.Superconductor(gap=0.05))
POLARON = xnrg.anderson_holstein(-0.1, 0.3, 0.1, omega0=0.2, g=0.05)
GRID = DOT.replace(U=[0.2, 0.4], B=[0.0, 0.01])

solve = partial(xnrg.solve, N=6, keep=60)
thermal = partial(xnrg.thermal, T=[0.1, 0.3], N=6, keep=60, observe="n")
green = partial(xnrg.green, T=0.1, N=6, keep=60, observe="n", matsubara=2)
dmft = partial(xnrg.dmft.solve, T=0.1, Lambda=5.0, z=1.0, keep=40, tolerance=0.02)


def gradient(call: Callable[..., xr.Dataset], weighed: str, **options: object) -> xr.Dataset:
    run, back = xnrg.pullback(call, ON_TABLE, wrt=["U", "table"], T=0.1, N=6, keep=60, **options)
    return run.assign(gradient=back({weighed: 1}))


def dmft_gradient() -> xr.Dataset:
    run, back = xnrg.dmft.pullback(1.0, wrt="U", **dmft.keywords)
    return run.assign(gradient=back({"Z": 1}))


CALLS: dict[str, Callable[[], xr.Dataset]] = {
    "solve": partial(solve, GRID, z=[0.5, 1], wrt=["U", "B"], order=2, observe="n"),
    "solve-forward": partial(solve, DOT, wrt=["Gamma", "t_1"], order=2, method="forward_ad"),
    "solve-differences": partial(solve, DOT, wrt="U", method="finite_difference"),
    "solve-noise": partial(solve, DOT, N=3, wrt="U", regularize=xnrg.Noise(1e-6)),
    "solve-single": partial(solve, DOT, wrt="U", precision="single", keep_energy=5.0, keep_min=20),
    "solve-channels": partial(solve, xnrg.kondo(0.5, channels=2), interleave=True),
    "solve-hund": partial(solve, xnrg.hund(-0.4, 0.6, 0.1, Gamma=0.1), N=2),
    "solve-phonons": partial(solve, POLARON, errors=True),
    "solve-gap": partial(solve, SHIBA, N=9, wrt="gap"),
    "solve-chain": partial(xnrg.solve, ON_CHAIN, keep=60, errors=True),
    "solve-accuracy": partial(xnrg.solve, xnrg.kondo(0.3), N=4, accuracy=0.1),
    "thermal": partial(thermal, GRID, z=[0.5, 1], wrt=["eps", "B"], order=2),
    "thermal-forward": partial(thermal, DOT, wrt=["eps", "B"], order=2, method="forward_ad"),
    "thermal-differences": partial(thermal, DOT, wrt="U", method="finite_difference", step=1e-6),
    "thermal-fourth": partial(thermal, DOT, N=4, T=0.3, wrt="eps", order=4),
    "thermal-hoppings": partial(thermal, DOT, wrt=["hoppings", "energies"]),
    "thermal-table": partial(thermal, ON_TABLE, wrt="table", errors=True),
    "thermal-zeeman": partial(thermal, xnrg.anderson(-0.1, 0.3, 0.1, bath=xnrg.Zeeman(0.1))),
    "thermal-matrix": partial(thermal, ON_MATRIX, wrt="U"),
    "thermal-chain": partial(xnrg.thermal, ON_CHAIN, T=0.1, keep=60, errors=True),
    "thermal-accuracy": partial(xnrg.thermal, xnrg.kondo(0.3), T=0.2, keep=200, accuracy=0.1),
    "thermal-pullback": partial(gradient, xnrg.thermal, "entropy"),
    "thermal-average": lambda: xnrg.z_average(thermal(DOT, z=[0.5, 1], discretization="campo")),
    "thermal-rerun": lambda: xnrg.rerun(thermal(DOT), Lambda=4),
    "green": partial(green, GRID, z=[0.5, 1], wrt="U", correlators=["chi_spin", "t_matrix"]),
    "green-sharp": partial(green, DOT, T=[0.1, 0.2], broadening_order=2, self_energy="anchored"),
    "green-raw": partial(green, DOT, raw=True, self_energy=False, broadening=0.5, thermal_width=2),
    "green-table": partial(green, ON_TABLE, wrt="table_2", along=([-1, 1], [0, 1]), errors=True),
    "green-kondo": partial(green, xnrg.kondo(0.3), observe=None, wrt="J"),
    "green-dots": partial(green, xnrg.double_dot(-0.1, 0.3, 0.1), N=4, T=0.3, observe=None),
    "green-matrix": partial(green, ON_MATRIX, N=3, T=0.3, matrix=True),
    "green-gap": partial(green, SHIBA, T=0.01, N=10, wrt="eps"),
    "green-chain": partial(xnrg.green, ON_CHAIN, T=0.1, keep=60),
    "green-infinite": partial(green, DOT.replace(U=np.inf)),
    "green-accuracy": partial(xnrg.green, DOT, T=0.2, keep=100, z=[0.5, 1], accuracy=0.2),
    "green-pullback": partial(gradient, xnrg.green, "A"),
    "kernel": lambda: xnrg.self_energy_kernel(
        ON_TABLE, OMEGA, T=0.3, N=3, matsubara=1
    ).to_dataset(),
    "crossing": partial(xnrg.level_crossing, SHIBA, "Gamma", (0.02, 0.2), keep=40, N=9),
    "dmft": partial(dmft, 1.0, filling=0.9, wrt="U", errors=True),
    "dmft-newton": partial(dmft, 2.0, newton=True, T_min=None, N=8, broadening=None),
    "dmft-neel": partial(dmft, 2.0, neel=True, B=0.01),
    "dmft-bands": partial(dmft, 1.0, bands=2, J=0.1, max_iterations=2),
    "dmft-accuracy": partial(dmft, 1.0, accuracy=0.3),
    "dmft-pullback": dmft_gradient,
}


def record(folder: Path, names: list[str]) -> None:
    """Save each result that the folder lacks, with its warnings."""
    for name in [name for name in names if not (folder / f"{name}.nc").exists()]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = CALLS[name]()
        # The advice on time comes from a clock.
        said = sorted(str(warning.message).split("time_limit")[0] for warning in caught or ())
        xnrg.save(run.assign_attrs(warnings="\n".join(said), version=""), folder / f"{name}.nc")


def record_with(package: Path, folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-P", "-m", "benchmarks.unchanged", "--record", folder]
    path = os.pathsep.join(map(str, [package, ROOT]))
    subprocess.run([*command, "--only", *names], env=os.environ | {"PYTHONPATH": path}, check=True)


def differences(old: xr.Dataset, new: xr.Dataset) -> Iterator[str]:
    """A new variable or attribute is none."""
    for name in old.attrs:
        if not np.array_equal(before := old.attrs.get(name), now := new.attrs.get(name)):
            yield f"the attribute {name} was {before} and is {now}"
    for name, before in old.variables.items():
        now = new.variables.get(name)
        if now is None or (now.dims, now.shape) != (before.dims, before.shape):
            yield f"{name} is missing, or has other axes"
        elif now.attrs != before.attrs:
            yield f"{name} has other attributes"
        elif before.dtype.kind not in "fc":
            if not now.equals(before):
                yield f"{name} has other values"
        else:
            size = np.abs(before.values[np.isfinite(before.values)]).max(initial=1.0)
            if not np.allclose(now, before, rtol=0, atol=ROUNDING * size, equal_nan=True):
                yield f"{name} has moved by {np.nanmax(np.abs(now - before)):.1e}, of {size:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--records", type=Path)
    parser.add_argument("--record", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.record:
        record(arguments.record, arguments.only)
        return 0
    commit = subprocess.check_output(["git", "rev-parse", arguments.commit], cwd=ROOT, text=True)
    with tempfile.TemporaryDirectory() as scratch, package_at(arguments.commit) as earlier:
        old, new = (arguments.records or Path(scratch)) / commit.strip(), Path(scratch, "now")
        record_with(earlier, old, arguments.only)
        record_with(ROOT, new, arguments.only)
        found = [
            f"{name}: {difference}"
            for name in arguments.only
            for difference in differences(*(xnrg.load(x / f"{name}.nc") for x in (old, new)))
        ]
    print("\n".join(found) or f"all {len(arguments.only)} results are unchanged")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
