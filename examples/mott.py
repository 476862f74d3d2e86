"""The Mott transition on the Bethe lattice: spectra, three branches and compressibility."""

import argparse

from matplotlib import pyplot

import xnrg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse run of about a minute")
parser.add_argument("--output", default="mott.png")
arguments = parser.parse_args()
options = {"T": 2e-3, "z": [0.5, 1.0], "keep": 800}
couplings = [1.0, 2.0, 2.3, 2.5, 2.7, 3.0, 3.2]
if arguments.quick:
    options, couplings = {"T": 5e-3, "Lambda": 3.0, "z": [0.5, 1.0], "keep": 500}, [2.0, 3.2]

# Each loop starts from its neighbour, so it stays on its branch for as long as that exists.
branches = {}
for start, path in (("metal", couplings), ("insulator", couplings[:0:-1])):
    run, branch = start, branches.setdefault(start, {})
    for U in path:
        run = branch[U] = xnrg.dmft.solve(U, start=run, newton=True, **options)
        print(
            f"from the {start}: U = {U}, Z = {float(run.Z):.3f}, {run.iteration.size} iterations",
            flush=True,
        )

# Between them lies an unstable solution, which Newton's method finds and follows.
run, unstable = "unstable", {}
for U in [] if arguments.quick else [2.5, 2.55, 2.6, 2.65, 2.7]:
    run = unstable[U] = xnrg.dmft.solve(U, start=run, **options)
    print(f"unstable: U = {U}, eigenvalue {float(run.eigenvalue):.2f}", flush=True)

run = xnrg.dmft.solve(2.0, start=branches["metal"][2.0], wrt="mu", **options)
print(f"compressibility at U = 2: dn/dmu = {run.d_filling.item():.4f}")

figure, (spectra, loop, response) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for U in sorted({*couplings[:2], *couplings[4::2]}):
    spectra.plot(branches["metal"][U].omega, branches["metal"][U].A, label=f"U = {U}")
spectra.set(xlim=(-3, 3), xlabel="ω", ylabel="A(ω)")
for (start, branch), style in zip(branches.items(), ("o-", "s--"), strict=True):
    loop.plot(
        list(branch),
        [one.double_occupancy for one in branch.values()],
        style,
        label=f"from the {start}",
    )
loop.plot(list(unstable), [x.double_occupancy for x in unstable.values()], ".:", label="unstable")
loop.set(xlabel="U", ylabel="double occupancy", xlim=(1.9, 3.3), ylim=(0, 0.1))
xnrg.plot.spectrum(run, "d_A", linear=True, ax=response)
response.set(
    xlim=(-3, 3), xlabel="ω", ylabel="∂A/∂μ at U = 2", title=f"∂n/∂μ = {run.d_filling.item():.3f}"
)
spectra.legend()
loop.legend()
figure.savefig(arguments.output, dpi=90)
