"""A plugin of `asv publish`, which puts the runtime against M_K at the top of the dashboard.

asv itself opens on thumbnails against the commit, each a mean over all parameters.
"""

import html
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from asv.publishing import OutputPublisher
from asv.results import iter_results
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

BENCHMARK = "derivatives.Methods.time_run"
METHODS = {"dnrg": "∂NRG", "forward_ad": "forward AD", "finite_difference": "finite differences"}
BACKENDS = {"numpy": "NumPy, on one core", "cupy": "CuPy, on one GPU"}
_GRID = '<div id="summarygrid-display"'
_LINK = f"#{BENCHMARK}?x-axis=keep&amp;y-axis-scale=log" + "".join(
    f"&amp;p-method=%27{method}%27" for method in METHODS
)


def seconds_of(result: Any, benchmark: dict[str, Any]) -> xr.DataArray:
    """Over the benchmark's parameters. What was skipped is NaN."""
    labels = [[x.strip("'") for x in values] for values in benchmark["params"]]
    flat = np.array(result.get_result_value(BENCHMARK, benchmark["params"]), float)
    axes = list(zip(benchmark["param_names"], labels, strict=True))
    return xr.DataArray(flat.reshape([len(x) for x in labels]), axes)


def draw(seconds: xr.DataArray, path: Path) -> None:
    """For one backend."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes, keep = figure.subplots(1, 2, sharey=True), seconds.keep.values.astype(int)
    fewest, most = seconds.parameters.values[[0, -1]]
    for ax, order, title in zip(axes, "12", ("gradient", "Hessian"), strict=True):
        for colour, (method, label) in enumerate(METHODS.items()):
            own = seconds.sel({"method": method, "order": order})
            ax.loglog(keep, own.sel(parameters=most), "o-", color=f"C{colour}", label=label)
            ax.loglog(keep, own.sel(parameters=fewest), ".:", color=f"C{colour}")
        ax.set(title=f"{title} in {most} couplings (dotted: in {fewest})")
        ax.set_xticks(keep, map(str, keep))
        ax.set_xlabel("kept states $M_K$")
        ax.xaxis.set_minor_locator(NullLocator())
    axes[0].set_ylabel("seconds")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def front_page(results: list[Any], benchmark: dict[str, Any], folder: Path) -> str:
    """A figure for each backend of each machine, at the last of its `results`."""
    parts = ["<h1>Runtime against the number of kept states</h1>"]
    for index, result in enumerate({x.params["machine"]: x for x in results}.values()):
        seconds, machine = seconds_of(result, benchmark), html.escape(result.params["machine"])
        for backend, title in BACKENDS.items():
            if seconds.sel(backend=backend).isnull().all():
                parts.append(f"<p>{title}: not measured on {machine}.</p>")
                continue
            draw(seconds.sel(backend=backend), folder / (name := f"runtime-{index}-{backend}.png"))
            parts.append(f"<h4>{title}: {machine}, commit {result.commit_hash[:7]}</h4>")
            link = f"{_LINK}&amp;p-order=1&amp;p-parameters=3&amp;p-backend=%27{backend}%27"
            parts.append(f'<a href="{link}"><img src="{name}" alt="seconds against M_K"></a>')
    return f'<div id="runtime" style="text-align: center">{"".join(parts)}</div>'


class FrontPage(OutputPublisher):
    name, button_label, description = "runtime", "Runtime", "Runtime against M_K"

    @classmethod
    def publish(cls, conf: Any, repo: Any, benchmarks: Any, graphs: Any, revisions: Any) -> None:
        results = [
            result
            for result in iter_results(conf.results_dir)
            if result.commit_hash in revisions and BENCHMARK in result.get_result_keys(benchmarks)
        ]
        if not results:
            return
        results.sort(key=lambda result: revisions[result.commit_hash])
        index = Path(conf.html_dir, "index.html")
        page = index.read_text("utf-8")
        place = page.index(">", page.index(_GRID)) + 1
        front = front_page(results, benchmarks[BENCHMARK], index.parent)
        index.write_text(page[:place] + front + page[place:], "utf-8")
