"""Redraw the seven figures of Rigo and Mitchell, arXiv:2108.09575.

python examples/paper/figures.py [--quick] [--output FOLDER] [--only NUMBER ...]
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot

import xnrg

solve = partial(xnrg.solve, discretization="wilson")
MODEL = xnrg.anderson(eps=-0.15, U=0.3, V=0.1)


def path(U: Any, J: float) -> xnrg.Model:
    """The symmetric model at constant J = 8V²/U."""
    U = xr.DataArray(U, dims="U") if np.ndim(U) else U
    return xnrg.anderson(-U / 2, U, np.sqrt(J * U / 8))


def symmetric(U: Any, J: float) -> xnrg.Model:
    """The same points, with eps = -U/2 built into the operator of U, so that ∂/∂U keeps it."""
    model = path(U, J)
    (d, f), values = model.sites.values(), model.couplings
    return xnrg.Model(
        U=(values["U"], d.n_up * d.n_down - d.n / 2), **xnrg.hybridize(d, f, values["V"])
    )


def panels(rows: int, columns: int) -> Any:
    return pyplot.subplots(
        rows, columns, figsize=(1 + 4 * columns, 1 + 2.6 * rows), layout="constrained"
    )[1]


def shades(values: Any) -> Any:
    return zip(values, pyplot.cm.viridis(np.linspace(0, 0.9, len(values))), strict=True)


def ground_state(quick: bool) -> None:
    U, options = (
        np.geomspace(1e-4, 1e2, 7 if quick else 37),
        {"keep": 100 if quick else 500, "wrt": "U"},
    )
    run = solve(symmetric(U, 0.3), **options)
    differences = solve(symmetric(U[::3], 0.3), method="finite_difference", **options)
    for ax, N in zip(panels(1, 2), (5, 40), strict=True):
        slope = run.d_ground_energy.sel(N=N, wrt="U")
        ax.semilogx(U, slope / slope[0], label="∂NRG")
        ax.semilogx(
            U[::3],
            differences.d_ground_energy.sel(N=N) / slope[0],
            "o",
            color="C3",
            label="finite differences",
        )
        ax.set(xlabel="U", ylabel="∂E₀/∂U over its value at U → 0", title=f"N = {N}")
        ax.legend(loc="center left", fontsize="small")
        right = ax.twinx()
        right.semilogx(U, run.ground_energy.sel(N=N), color="C2")
        right.set_ylabel("E₀", color="C2")


def occupation(quick: bool) -> None:
    U = np.geomspace(1e-4, 1e2, 4 if quick else 37)
    options = {"N": 20, "keep": 100 if quick else 500, "wrt": ["eps", "U"], "order": 2}
    runs = {
        "∂NRG": (solve(path(U, 0.3), **options), "-"),
        "last shell only, as in the paper": (solve(path(U, 0.3), shell_only=True, **options), "--"),
        "finite differences": (
            solve(path(U[::3], 0.3), method="finite_difference", **options),
            "o",
        ),
    }
    left, right = panels(1, 2)
    for label, (run, style) in runs.items():
        run = run.sel(N=20, wrt="eps")
        left.loglog(run.U, -run.d2_free_energy.sel(wrt2="U"), style, label=label)
        right.semilogx(run.U, run.d_free_energy - 1, style)
    left.set(xlabel="U", ylabel="-∂⟨n⟩/∂U", ylim=(1e-8, 1e4))
    right.set(xlabel="U", ylabel="⟨n⟩ - 1")
    left.legend(fontsize="small")


def level_flow(quick: bool) -> None:
    run = solve(symmetric(0.01, 0.2), N=60, keep=100 if quick else 1000, wrt="U")
    left, right = panels(1, 2)
    xnrg.plot.flow(run, ax=left)
    xnrg.plot.flow_derivative(run, ax=right)
    for N, name in ((4, "FO"), (20, "LM"), (52, "SC")):
        left.text(N, 0.3, name, ha="center")


def noisy(sigma: float, quick: bool, **options: Any) -> xr.Dataset:
    small = {"N": 12, "keep": 30} if quick else {"N": 30, "keep": 200}
    regularize = options.pop("regularize", xnrg.Noise(sigma))
    return solve(MODEL, symmetry="none", regularize=regularize, **small | options)


def noise(quick: bool) -> None:
    sigmas = np.geomspace(1e-8, 1e-2, 3 if quick else 7)
    left, right = panels(1, 2)
    for keep, colour in shades([150] if quick else [150, 250, 350, 500]):
        T_K = [xnrg.kondo_temperature(noisy(sigma, quick, keep=keep, N=24)) for sigma in sigmas]
        left.loglog(sigmas, T_K, "o-", color=colour, label=f"M_K = {keep}")
    for sigma, colour in shades(sigmas[::2]):
        for method, style in (("dnrg", "-"), ("forward_ad", ":")):
            run = noisy(sigma, quick, wrt="B", method=method)
            right.semilogy(
                run.N,
                abs(run.d_free_energy),
                style,
                color=colour,
                label=f"σ = {sigma:.0e}" * (style == "-"),
            )
    left.set(xlabel="σ", ylabel="T_K")
    right.set(xlabel="N", ylabel="|⟨S_z⟩|", title="∂NRG (solid), plain forward AD (dotted)")
    left.legend(fontsize="small")
    right.legend(fontsize="small")


def susceptibility(quick: bool) -> None:
    second = {"wrt": "B", "order": 2}
    exact, shell = (
        noisy(0, quick, regularize=None, shell_only=only, **second) for only in (False, True)
    )
    ways = {
        "∂NRG with noise": ("σ", [1e-15, 1e-11, 1e-7, 1e-2], lambda x: noisy(x, quick, **second)),
        "plain forward AD with noise": (
            "σ",
            [1e-9, 1e-7, 1e-5, 1e-2],
            lambda x: noisy(x, quick, method="forward_ad", **second),
        ),
        "∂NRG with broadening": (
            "δ",
            [1e-7, 1e-3, 1e-1, 1.0],
            lambda x: noisy(0, quick, regularize=xnrg.Broadening(x), **second),
        ),
    }
    for ax, (title, (name, values, run_with)) in zip(panels(1, 3), ways.items(), strict=True):
        for value, colour in shades(values):
            chi = -run_with(value).d2_free_energy.squeeze()
            ax.loglog(
                exact.temperature,
                chi.where(chi > 0),
                ".-",
                color=colour,
                label=f"{name} = {value:.0e}",
            )
        ax.loglog(
            exact.temperature, -exact.d2_free_energy.squeeze(), "k--", label="no regularization"
        )
        ax.loglog(exact.temperature, -shell.d2_free_energy.squeeze(), "k:", label="last shell only")
        ax.set(xlabel="T", ylabel="χ", title=title, ylim=(1e-2, 1e5))
        ax.legend(fontsize="x-small")


def runtime(quick: bool) -> None:
    keeps = [20, 40] if quick else [25, 50, 100, 200]
    methods = {
        "∂NRG": {},
        "∂NRG, double diagonalization": {"regularize": xnrg.Noise(1e-11, double=True)},
        "forward AD": {"method": "forward_ad"},
        "plain forward AD": {"method": "forward_ad", "regularize": xnrg.Noise(1e-6)},
        "central differences": {"method": "finite_difference", "step": 1e-5},
    }
    works = {"⟨S_z⟩ and ⟨n⟩": {"wrt": ["B", "eps"]}, "χ": {"wrt": "B", "order": 2}}
    for ax, (title, work) in zip(panels(1, 2), works.items(), strict=True):
        for label, method in methods.items():
            times = []
            for keep in keeps:
                solve(
                    MODEL, keep=keep, N=8 if quick else 20
                )  # the bare chain, once for all methods
                start = time.perf_counter()
                solve(MODEL, keep=keep, N=8 if quick else 20, symmetry="none", **work, **method)
                times.append(time.perf_counter() - start)
            ax.loglog(keeps, times, "o-", label=label)
        ax.set(xlabel="M_K", ylabel="seconds", title=f"{title}, without symmetry")
        ax.set_xticks(keeps, map(str, keeps))
        ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")


def step_size(quick: bool) -> None:
    steps = np.geomspace(1e-13, 1e-1, 4 if quick else 25)
    run = partial(solve, keep=100 if quick else 500, N=10 if quick else 40)
    for ax, U in zip(panels(1, 2), (0.01, 100.0), strict=True):
        model = xnrg.anderson(-U / 2, U, 0.1)
        exact, dnrg = (
            run(model, wrt=["eps", "U"], order=2, method=m) for m in ("forward_ad", "dnrg")
        )
        moved = model.replace(U=U + np.append(0, steps))
        n = run(
            moved, wrt="eps", method="forward_ad", keep=exact.kept, cut_gap=1e-14
        ).d_free_energy[:, -1, 0]
        slope = exact.d2_free_energy[-1, 0, 1].item()
        ax.loglog(steps, abs((n[1:] - n[0]) / steps - slope), "o-", label="forward difference")
        ax.axhline(
            abs(dnrg.d2_free_energy[-1, 0, 1] - slope), color="k", linestyle="--", label="∂NRG"
        )
        ax.set(
            xlabel="h", ylabel="|∂⟨n⟩/∂U - forward AD|", title=f"U = {U:g}, ∂⟨n⟩/∂U = {slope:.3g}"
        )
    ax.legend(fontsize="small")


FIGURES = [ground_state, occupation, level_flow, noise, susceptibility, runtime, step_size]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="few states and few points")
    parser.add_argument("--output", type=Path, default=Path("figures"))
    parser.add_argument("--only", type=int, nargs="*", choices=range(1, 8))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    # Low cuts and breakdowns are what several of these figures set out to show.
    warnings.simplefilter("ignore", xnrg.TruncationWarning)
    warnings.simplefilter("ignore", xnrg.NumericalWarning)
    for number in arguments.only or range(1, 8):
        FIGURES[number - 1](arguments.quick)
        pyplot.savefig(
            file := arguments.output / f"paper-{number}-{FIGURES[number - 1].__name__}.png", dpi=90
        )
        pyplot.close("all")
        print(file, flush=True)
