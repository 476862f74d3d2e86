"""What SU(N) and Sp(2N) gain, and how long their coefficients take to make.

    python -m benchmarks.groups

Each case runs twice, each time in a new process: with an empty cache, and with the one it left.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import xnrg

ENTROPIES = {3: np.log((1 + 5**0.5) / 2), 4: np.log(3) / 2}


def hund(symmetry: str) -> str:
    model = xnrg.hund(eps=-0.5, U=0.4, J=0.1, Gamma=0.05, orbitals=3)
    run = xnrg.green(model, T=1e-3, T_min=1e-3, Lambda=8, keep=8000, symmetry=symmetry)
    return f"{run.symmetry_group}, Z = {run.Z[0].item():.9f}"


def kondo(channels: int, J: float, accuracy: float) -> str:
    model = xnrg.kondo(J, channels=channels)
    run = xnrg.thermal(model, T=1e-3, accuracy={"entropy_imp": accuracy})
    exact = ENTROPIES[channels]
    found, error = run.entropy_imp.item() / exact, run.entropy_imp_error.item() / exact
    return f"{run.symmetry_group}, {found:.4f} ± {error:.4f} of the exact entropy"


CASES = {
    "three Hund orbitals": partial(hund, "auto"),
    "the same with SO(3)": partial(hund, "charge+spin+orbital"),
    "three-channel Kondo": partial(kondo, 3, 0.6, 0.01),
    "four-channel Kondo": partial(kondo, 4, 0.5, 0.03),
}


def one(name: str) -> None:
    warnings.simplefilter("ignore", xnrg.TruncationWarning)
    started = time.perf_counter()
    result = CASES[name]()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.perf_counter() - started:.1f} s and {peak:.2f} GB in this process: {result}")


def compare(cache: Path) -> None:
    run = partial(subprocess.run, env=os.environ | {"XNRG_CACHE": str(cache)}, check=True)
    for precision in ("single", "double"):  # which builds the kernels
        call = f"xnrg.solve(xnrg.kondo(0.3), N=8, precision={precision!r})"
        run([sys.executable, "-c", f"import xnrg; {call}"])
    for name in CASES:
        for state in ("empty", "filled"):
            print(f"{name}, cache {state}: ", end="", flush=True)
            run([sys.executable, "-m", "benchmarks.groups", name])
        for folder in cache.glob("groups-*"):
            sizes = [path.stat().st_size for path in folder.glob("*/*")]
            print(f"  its cache has {len(sizes)} files and {sum(sizes) / 1e6:.1f} MB")
            shutil.rmtree(folder)


if __name__ == "__main__":
    if sys.argv[1:]:
        one(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            compare(Path(scratch))
