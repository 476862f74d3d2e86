"""Run xnrg and NRG Ljubljana in turn on the same work, and print the ratios.

    python -m benchmarks.peer PATH/TO/nrg CASES

Both get the cores of this process, so `taskset -c 0 python -m ...` compares them core for core.
CASES is a folder with `cases.json`. Each case has `data` (the peer's input file, relative to the
folder), `param` (its parameters), and `parameters` and `options` (the same work for xnrg).
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xnrg
from xnrg._arrays import usable_cores

from .timing import seconds

# Both bin their poles at 128 a decade, and broaden onto about 600 frequencies.
T = 1e-4
FDM = {"ops": "A_d", "specd": "A_d-A_d", "fdm": "true", "T": T, "bins": 128, "broaden_ratio": 1.06}


def run_peer(program: Path, data: Path, param: dict[str, Any], threads: int) -> tuple[float, float]:
    """The peer's own total time, and its last ground energy."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(data, Path(folder, "data"))
        lines = ["[param]", *(f"{key}={value}" for key, value in param.items())]
        Path(folder, "param").write_text("\n".join(lines) + "\n")
        names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
        environment = os.environ | dict.fromkeys(names, str(threads))
        log = subprocess.run(
            [program], cwd=folder, env=environment, capture_output=True, text=True, check=True
        ).stdout
    total = re.findall(r"All: (\S+) s", log)[-1]
    return float(total), float(re.findall(r"Total energy: (\S+)", log)[0])


def race(
    ours: Callable[[], object], theirs: Callable[[int], tuple[float, float]], repeat: int
) -> tuple[float, float, float]:
    """Our best time, the peer's best on one BLAS thread or on all cores, and its ground energy."""
    mine, peers = [], []
    for _ in range(repeat):
        peers += [theirs(threads) for threads in {1, usable_cores()}]
        mine.append(seconds(ours))
    return min(mine), *min(peers)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("nrg", type=Path)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--only", nargs="*", help="names of cases")
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument(
        "--spectra", action="store_true", help="compare one FDM spectral function instead"
    )
    arguments = parser.parse_args()
    print("| case | NRG Ljubljana (s) | xnrg (s) | times as fast | ground energies differ by |")
    print("| --- | --- | --- | --- | --- |")
    for name, case in json.loads((arguments.cases / "cases.json").read_text()).items():
        if arguments.only and name not in arguments.only:
            continue
        model, options, param = xnrg.anderson(**case["parameters"]), case["options"], case["param"]
        ours: Callable[[], Any] = partial(xnrg.solve, model, **options)
        energy = float(ours().ground_energy[-1])
        if arguments.spectra:
            ours, param = (
                partial(xnrg.green, model, T=T, self_energy=False, **options | {"wrt": ()}),
                param | FDM,
            )
        theirs = partial(run_peer, arguments.nrg.resolve(), arguments.cases / case["data"], param)
        mine, peer, peer_energy = race(ours, theirs, arguments.repeat)
        # The peer's Hamiltonian holds a constant U/2.
        difference = abs(peer_energy - case["parameters"]["U"] / 2 - energy)
        print(
            f"| {name} | {peer:.2f} | {mine:.2f} | {peer / mine:.2f} | {difference:.0e} |",
            flush=True,
        )
        if difference > 1e-9:
            raise SystemExit(f"{name}: the ground energies differ, so the work is not the same")


if __name__ == "__main__":
    main()
