"""What orbital symmetry gains; and, given NRG Ljubljana, three orbitals against it.

    python -m benchmarks.orbitals [PATH/TO/nrg CASE]

CASE is a JSON file with one case, as `benchmarks/peer.py` describes them.
"""

import json
import resource
import sys
import warnings
from functools import partial
from pathlib import Path

import xnrg

from .peer import race, run_peer
from .timing import seconds


def against_the_peer(program: Path, path: Path) -> None:
    """One turn each, so that the recoupling coefficients are made within our time."""
    case = json.loads(path.read_text())
    ours = partial(xnrg.solve, xnrg.spin_orbital_kondo(**case["parameters"]), **case["options"])
    mine, peer, _ = race(
        ours, partial(run_peer, program, path.parent / case["data"], case["param"]), 1
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"NRG Ljubljana {peer:.1f} s, xnrg {mine:.1f} s and {peak:.0f} MB: {peer / mine:.2f} times"
    )


def two_orbitals() -> None:
    model = xnrg.hund(eps=-0.4, U=0.6, J=0.1, Gamma=0.1)
    fast, slow = (
        seconds(partial(xnrg.solve, model, Lambda=4, N=12, keep=8000, symmetry=symmetry))
        for symmetry in ("auto", "channel_charge+spin")
    )
    print(f"8000 states: {slow:.1f} s without, {fast:.1f} s with: {slow / fast:.2f} times as fast")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xnrg.TruncationWarning)
    if sys.argv[1:]:
        against_the_peer(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
    else:
        two_orbitals()
