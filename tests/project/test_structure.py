"""The shape of the source: the order of imports, private attributes, and one class to a name."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import xnrg

ROOT = Path(xnrg.__file__).parent
SOURCES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")
}
# Each may import those before it. docs/architecture.md has the same order.
ORDER = [
    *("_version", "_types", "_checks", "_labelled", "_declaration", "_deadline", "_progress"),
    "_convergence",
    *("_arrays", "_kernels", "_symmetry", "_baths", "_models", "_engine", "_derivatives"),
    "_observables",
    *("_reverse", "_real_time", "_options", "_setup", "_sweep", "_errors", "_quantities"),
    *("_results", "_calls"),
    *("dmft", "_rerun", "jax", "torch", "triqs", "_ticks", "_drawing", "plot", "_cli"),
    *("__init__", "__main__", "selftest"),
]


def package_of(path):
    return Path(path.parts[0]).stem


def imported_packages(path):
    for node in ast.walk(SOURCES[path]):
        if isinstance(node, ast.ImportFrom) and node.level == len(path.parts):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.split(".")[0] for name in names)
        elif isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            names = [node.module] if hasattr(node, "module") else [x.name for x in node.names]
            # DMFT is written against the public names, as a user's program would be.
            if package_of(path) != "dmft" or names != ["xnrg"]:
                yield from ("__init__" for name in names if name.split(".")[0] == "xnrg")


def test_imports_point_one_way():
    assert {package_of(path) for path in SOURCES} == set(ORDER)
    wrong = [
        f"{path} imports {other}"
        for path in SOURCES
        for other in imported_packages(path)
        if ORDER.index(other) > ORDER.index(package_of(path))
    ]
    assert not wrong


def imported_modules(path):
    """Those that are imported for their types alone count too."""
    for node in ast.walk(SOURCES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            candidates = [target / alias.name for alias in node.names] + [target] * bool(
                node.module
            )
            yield from (x.with_suffix(".py") for x in candidates if x.with_suffix(".py") in SOURCES)


def test_no_circle_of_imports():
    imports = {path: set(imported_modules(path)) for path in SOURCES}
    assert Path("_models/algebra.py") in imports[Path("_models/sites.py")]
    assert len(list(TopologicalSorter(imports).static_order())) == len(SOURCES)


def test_private_attributes_stay_in_their_package():
    own = {package: {"_replace", "_fields"} for package in ORDER}  # a named tuple's are public
    own["_checks"].add("_getframe")
    own["_sweep"].add("_exit")
    own["torch"] |= {"_C", "_functorch", "_set_fwd_grad_enabled"}  # PyTorch has no public ones
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                own[package_of(path)].add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                own[package_of(path)].add(getattr(node, "id", getattr(node, "attr", "")))
    wrong = [
        f"{path}: {ast.unparse(node)}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr.startswith("_")
        if not node.attr.endswith("__") and node.attr not in own[package_of(path)]
    ]
    assert not wrong


def test_no_two_classes_share_a_name():
    nodes = [node for tree in SOURCES.values() for node in tree.body]
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_import_does_not_load_scipy():
    code = "import sys, xarray; had = 'scipy' in sys.modules; import xnrg; "
    code += "assert had or 'scipy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_triqs_is_loaded_on_demand_and_says_how_to_install_it():
    code = "import sys, xnrg; assert 'triqs' not in sys.modules; "
    code += "sys.modules['triqs'] = None; xnrg.triqs"
    failed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: xnrg.triqs needs TRIQS" in failed.stderr
    assert "-c conda-forge triqs" in failed.stderr
