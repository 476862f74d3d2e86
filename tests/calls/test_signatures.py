"""Public names: their signatures, their docstrings, and the examples in those."""

import doctest
import inspect
import pydoc
import re
from dataclasses import FrozenInstanceError
from functools import partial
from pathlib import Path

import matplotlib
import pytest

import xnrg
from xnrg._options.parsed import parse
from xnrg._setup.builder import SetupBuilder

matplotlib.use("Agg")
from matplotlib import pyplot

MODULES = {"": xnrg, "dmft.": xnrg.dmft, "plot.": xnrg.plot, "jax.": xnrg.jax, "torch.": xnrg.torch}
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
    if callable(getattr(module, name))
}
BRIDGED = [name for name in PUBLIC if name.startswith(("jax.", "torch."))]
MODEL = xnrg.anderson(-0.15, 0.3, 0.1)


def documented(item):
    sections = re.findall(r"Parameters\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(item), re.DOTALL)
    lines = [line for text in sections for line in text.splitlines() if line[0] != " "]
    return [name.lstrip("*") for line in lines for name in line.split(", ")]


@pytest.mark.parametrize("name", [x for x in PUBLIC if x != "Shell" and "Warning" not in x])
def test_every_parameter_is_typed_and_documented(name):
    parameters = inspect.signature(PUBLIC[name]).parameters
    assert sorted(documented(PUBLIC[name])) == sorted(parameters)
    assert all(x.annotation is not x.empty for x in parameters.values())


@pytest.mark.parametrize("name", ["solve", "thermal", "green", "shells", "dmft.solve", *BRIDGED])
def test_entry_points_spell_out_their_options(name):
    parameters = inspect.signature(PUBLIC[name]).parameters
    assert all(x.kind is not x.VAR_KEYWORD for x in parameters.values())
    assert "Literal['zitko', 'campo', 'wilson'] = 'zitko'" in str(parameters["discretization"])
    assert "gives each interval of the mesh its pole" in pydoc.render_doc(PUBLIC[name])
    with pytest.raises(TypeError, match="did you mean 'Lambda'"):
        PUBLIC[name](MODEL, lamda=2)


def test_options_are_frozen():
    """An explicit chain brings its mesh, and leaves the caller's options as they were."""
    options = parse("solve", {})
    with pytest.raises(FrozenInstanceError):
        options.Lambda = 2.0
    model = xnrg.kondo(0.2, bath=xnrg.wilson_chain(xnrg.FlatBand(), Lambda=2, N=1))
    assert (SetupBuilder(model, options).options.Lambda, options.Lambda) == (2, 3)


@pytest.mark.parametrize(
    "bad", [{"Lambda": 1.001}, {"keep": 0.5}, {"discretization": "Z"}, {"workers": 0}], ids=str
)
def test_every_entry_point_checks_an_option_alike(bad):
    gapped = xnrg.anderson(-0.15, 0.3, 0.1, bath=xnrg.Superconductor(0.1))
    calls = [
        partial(xnrg.solve, MODEL),
        partial(xnrg.shells, MODEL),
        partial(xnrg.thermal, MODEL, T=0.1),
        partial(xnrg.pullback, xnrg.green, MODEL, wrt="U", T=0.1),
        partial(xnrg.level_crossing, gapped, "V", (0.1, 0.2)),
        partial(xnrg.jax.spectrum, MODEL, wrt="U", T=0.1, omega=0.0),
        partial(xnrg.dmft.solve, 1.0, 0.1),
        partial(xnrg.dmft.pullback, 1.0, 0.1, wrt="U"),
    ]
    messages = set()
    for call in calls:
        with pytest.raises(ValueError, match=next(iter(bad))) as refusal:
            call(**bad)
        messages.add(str(refusal.value))
    assert len(messages) == 1


@pytest.mark.slow
def test_a_type_checker_knows_the_options(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(xnrg.__file__).parent.parent)  # where the package's own check is cached
    calls = ["keep=100, z=[0.5, 1]", "kep=100", "discretization='Z'"]
    lines = [f"xnrg.thermal(xnrg.kondo(0.3), T=0.1, {options})" for options in calls]
    (tmp_path / "user.py").write_text("\n".join(["import xnrg", *lines]))
    report = api.run([str(tmp_path / "user.py")])[0]
    assert re.findall(r"user.py:(\d): error", report) == ["3", "4"]


def test_a_default_differs_from_its_value_passed():
    default = inspect.signature(xnrg.solve).parameters["Lambda"].default
    model = xnrg.kondo(0.2, bath=xnrg.wilson_chain(xnrg.FlatBand(), Lambda=2, N=1))
    assert default == 3.0 and xnrg.solve(model, Lambda=default).Lambda == 2
    with pytest.raises(ValueError, match="Lambda must have one value"):
        xnrg.solve(model, Lambda=3.0)


@pytest.mark.filterwarnings("error::xnrg.TruncationWarning", "error::xnrg.NumericalWarning")
@pytest.mark.parametrize("name", [*(x for x in PUBLIC if x not in BRIDGED), "jax", "torch"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    if name not in PUBLIC:
        pytest.importorskip(name)
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC.get(name) or getattr(xnrg, name))
    example = doctest.DocTestParser().get_doctest(text, {"xnrg": xnrg}, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.IGNORE_EXCEPTION_DETAIL).run(example)
    pyplot.close("all")
    assert result.attempted and not result.failed
