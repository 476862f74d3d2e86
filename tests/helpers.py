import numpy as np

ALL = 10**6  # a `keep` that truncates nothing


def close(got, want, tolerance=1e-9):
    """Within `tolerance`, absolute for small numbers and relative for large ones."""
    np.testing.assert_allclose(np.asarray(got), np.asarray(want), rtol=tolerance, atol=tolerance)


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
