"""A phase diagram; or, given NRG Ljubljana, a Shiba state against it.

    python -m benchmarks.superconductor [PATH/TO/nrg DATA]

DATA is the file `data` of the peer's test `c++sym_more/legacy_spsu24`.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import xnrg

from .peer import race, run_peer
from .timing import seconds

MODEL = xnrg.anderson(eps=-0.4, U=1.0, Gamma=0.06, bath=xnrg.Superconductor(1e-3))
MESH = {"Lambda": 4.0, "N": 23, "cut_gap": 1e-9}


def states_in(multiplets: int) -> list[int]:
    """The states in so many multiplets, at each iteration of a run that keeps those."""
    counts = [10**6]
    for _ in range(3):
        keep, counts = counts if len(counts) > 1 else int(2.3 * multiplets), []
        for shell in xnrg.shells(MODEL, keep=keep, **MESH):
            energies = np.concatenate([shell.energies[s][0] for s in shell.sectors])
            dims = np.concatenate(
                [[shell.multiplicity[s]] * shell.count[s][0] for s in shell.sectors]
            )
            counts.append(int(dims[np.argsort(energies)][:multiplets].sum()))
    return counts


def against_the_peer(program: Path, data: Path) -> None:
    print(
        "| multiplets | NRG Ljubljana (s) | xnrg (s) | times as fast | ground energies differ by |"
    )
    print("| --- " * 5 + "|")
    for multiplets in (300, 1000):
        param = {"symtype": "SPSU2", "Lambda": 4.0, "discretization": "Z", "keep": multiplets}
        param |= {"ops": "n_d", "strategy": "kept"}
        ours = partial(xnrg.solve, MODEL, keep=states_in(multiplets), observe="n", **MESH)
        mine, peer, energy = race(ours, partial(run_peer, program, data, param), 2)
        # The peer's Hamiltonian holds a constant U/2.
        difference = abs(energy - 0.5 - float(ours().ground_energy[-1]))
        cells = f"{peer:.2f} | {mine:.2f} | {peer / mine:.2f} | {difference:.0e}"
        print(f"| {multiplets} | {cells} |", flush=True)


def phase_diagram() -> None:
    lead = xnrg.Superconductor(np.geomspace(0.003, 0.03, 32))
    model = xnrg.anderson(-0.15, 0.3, Gamma=np.linspace(0.02, 0.08, 32), bath=lead)
    taken = seconds(partial(xnrg.solve, model, T_min=3e-4))
    print(f"32 × 32 points in Γ and the gap, at the default keep and Λ: {taken:.0f} s")


if __name__ == "__main__":
    if sys.argv[1:]:
        against_the_peer(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
    else:
        phase_diagram()
