"""The types of public arguments, and of plain data."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

Accuracy: TypeAlias = float | Mapping[str, float]  # for all results, or for some by name
Numbers: TypeAlias = float | Sequence[float] | np.ndarray | xr.DataArray  # one, or an axis of them
Counts: TypeAlias = int | Sequence[int] | np.ndarray | xr.DataArray
Names: TypeAlias = str | Sequence[str]
PathLike: TypeAlias = str | os.PathLike[str]
Unchecked: TypeAlias = Any  # what a user or a file gave, before it is checked
Keywords: TypeAlias = dict[str, Any]  # the arguments of a call
Arrays: TypeAlias = dict[str, np.ndarray]  # results on the host, by name
Record: TypeAlias = dict[str, Any]  # plain data that JSON can hold

Discretization: TypeAlias = Literal["zitko", "campo", "wilson"]
Method: TypeAlias = Literal["dnrg", "forward_ad", "finite_difference"]
StencilName: TypeAlias = Literal["central", "forward"]
Precision: TypeAlias = Literal["double", "single"]
BackendName: TypeAlias = Literal["numpy", "cupy", "torch", "auto"]
Eigensolvers: TypeAlias = Mapping[float, Literal["stacked", "single"]]
Progress: TypeAlias = bool | Literal["auto"] | None

# Objects of optional libraries, which have no type that is always there to import.
Namespace: TypeAlias = Any  # of the array API
Device: TypeAlias = Any
DaskClient: TypeAlias = Any
Axes: TypeAlias = Any  # matplotlib's
ProgressBar: TypeAlias = Any  # tqdm's
ForeignArray: TypeAlias = Any  # JAX's or PyTorch's
Label: TypeAlias = Any  # a value on an axis of a result
