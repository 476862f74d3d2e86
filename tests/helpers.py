from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
ALL = 10**6  # a `keep` that truncates nothing


def close(got, want, tolerance=1e-9):
    """Within `tolerance`, absolute for small numbers and relative for large ones."""
    got, want = np.asarray(got), np.asarray(want)
    assert got.shape == want.shape or not (got.ndim and want.ndim), (got.shape, want.shape)
    size = np.maximum(1.0, np.abs(np.nan_to_num(want, posinf=0.0, neginf=0.0)))
    np.testing.assert_allclose(got / size, want / size, rtol=0, atol=tolerance)


def same(got, want, tolerance=1e-9):
    """Two results agree in every variable but the quantum numbers, which a symmetry may lack."""
    names = [name for name in want.data_vars if not name.startswith(("level_", "failed"))]
    assert names
    for name in names:
        a, b = got[name].values, want[name].values
        size = max(1.0, np.nanmax(np.abs(b)))
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * size, err_msg=name)


def numbers(run):
    """A result without its estimated errors."""
    return run[[name for name in run.data_vars if "_error" not in name]]
