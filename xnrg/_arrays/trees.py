"""Arrays within dictionaries, lists, dataclasses, and objects that have a `map_data`."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, TypeVar

Tree = TypeVar("Tree")


def map_arrays(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """The same structure, with `function` applied to all else in it but None."""
    mapped: Any
    if isinstance(tree, dict):
        mapped = {key: map_arrays(function, value) for key, value in tree.items()}
    elif isinstance(tree, list):
        mapped = [map_arrays(function, value) for value in tree]
    elif hasattr(tree, "map_data"):
        mapped = tree.map_data(function)
    elif is_dataclass(tree) and not isinstance(tree, type):
        mapped = type(tree)(**map_arrays(function, vars(tree)))
    else:
        mapped = None if tree is None else function(tree)
    return mapped
