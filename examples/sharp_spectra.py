"""A split Kondo peak and the Hubbard bands, at the default settings and with accuracy=."""

import argparse

from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--accuracy", type=float, default=0.02)
parser.add_argument("--output", default="sharp_spectra.png")
arguments = parser.parse_args()

model = xnrg.anderson(eps=-0.15, U=0.3, Gamma=0.03)
cases = {
    "a field of B = 0.004 splits the Kondo peak": (model.replace(B=0.004), (-0.02, 0.02), None),
    "the Hubbard bands": (model, (-0.4, 0.4), (0, 4)),
}
figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, (title, (case, xlim, ylim)) in zip(axes, cases.items(), strict=True):
    for options in ({"T_min": 1e-5}, {"accuracy": arguments.accuracy}):
        run = xnrg.green(case, T=1e-4, **options)
        both_spins = run[["A", "A_error"]].mean("spin", keep_attrs=True)
        xnrg.plot.spectrum(both_spins, linear=True, ax=ax)
    ax.legend(ax.lines, ["default settings", f"accuracy={arguments.accuracy}"])
    ax.set(title=title, xlim=xlim, ylim=ylim)
    ax.locator_params(axis="x", nbins=4)
figure.savefig(arguments.output, dpi=90)
