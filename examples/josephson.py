"""A Josephson dot's current and its 0-π line. It takes some minutes, unless it is --quick."""

import argparse

import numpy as np
from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="two phases only")
parser.add_argument("--output", default="josephson.png")
arguments = parser.parse_args()

gap, U = 0.2, 0.8
phase = [0.0, np.pi] if arguments.quick else np.linspace(0, np.pi, 13)
d = xnrg.Orbital("d")
left = xnrg.Channel("left", xnrg.Superconductor(gap))
right = xnrg.Channel("right", xnrg.Superconductor(gap, phase))
model = xnrg.Model(
    eps=(-0.085, d.n),
    U=(U, d.n_up * d.n_down),
    **xnrg.hybridize([d, d], [left, right], Gamma=0.06),  # for each lead
)
# Two chains need a large Λ, and are cheaper one at a time.
options = {"Lambda": 9, "keep": 1200, "interleave": True, "T_min": gap / 200}

run = xnrg.thermal(model, T=gap / 200, wrt="phase_right", **options)
current = 2 * run.d_free_energy.sel(wrt="phase_right") / gap  # in units of e · gap/ħ
line = xnrg.level_crossing(model, "eps", between=(-0.4, 0.1), tolerance=1e-2, **options)
print(f"At this Λ and one z, the line may be off by {line.crossing_error.max().item():.1g}")

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
axes[0].plot(phase, current, "o-")
axes[0].set(xlabel="phase", ylabel="current over e · gap/ħ", title="eps = -0.085")
axes[1].plot(phase, line.crossing, "o-")
axes[1].axhline(-0.085, color="0.5", linestyle=":")
axes[1].set(xlabel="phase", ylabel="eps at the crossing", title="0 above the line, π below")
figure.savefig(arguments.output, dpi=90)
