"""The methods' runtime against M_K, from asv: python -m benchmarks.figure RESULT.json."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import NullLocator

LABELS = {"dnrg": "∂NRG", "forward_ad": "forward AD", "finite_difference": "finite differences"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result", type=Path, help="a commit's file under .asv/results")
    parser.add_argument("--output", default="docs/img/runtime.png")
    arguments = parser.parse_args()
    saved = json.loads(arguments.result.read_text())
    found = dict(
        zip(saved["result_columns"], saved["results"]["suite.Methods.time_run"], strict=False)
    )
    keep, methods, _, counts = found["params"]
    seconds = np.array(found["result"], float).reshape([len(x) for x in found["params"]])
    kept = [int(x) for x in keep]
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
    for order, (ax, title) in enumerate(zip(axes, ("gradient", "Hessian"), strict=True)):
        for m, method in enumerate(methods):
            label = LABELS[method.strip("'")]
            ax.loglog(kept, seconds[:, m, order, -1], "o-", color=f"C{m}", label=label)
            ax.loglog(kept, seconds[:, m, order, 0], ":", color=f"C{m}")
        ax.set(title=f"{title} in {counts[-1]} couplings (dotted: in {counts[0]})", xlabel="$M_K$")
        ax.set_xticks(kept, keep)
        ax.xaxis.set_minor_locator(NullLocator())
    axes[0].set_ylabel("seconds, at N = 30")
    axes[0].legend(frameon=False)
    figure.savefig(arguments.output, dpi=110)


if __name__ == "__main__":
    main()
