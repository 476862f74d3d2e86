"""Forward AD, finite differences, the paper's regularizations, and eigenvector derivatives."""

import warnings

import numpy as np
import pytest
from exact import exact_anderson, resonant_level
from helpers import ALL, close, numbers

import xnrg

SYMMETRIC = {"eps": -0.15, "U": 0.3, "V": 0.1, "B": 0.0}


@pytest.mark.slow
@pytest.mark.parametrize("symmetry", ["none", "auto"])
@pytest.mark.parametrize("name", ["U", "V"])
def test_forward_ad_is_the_derivative_of_the_truncated_run(symmetry, name):
    model, options = (
        xnrg.anderson(**SYMMETRIC),
        {"N": 14, "symmetry": symmetry, "method": "forward_ad", "wrt": name},
    )
    run = xnrg.solve(model, keep=80, order=2, **options)
    moved = model.replace(**{name: SYMMETRIC[name] + np.array([1e-6, -1e-6])})
    frozen = xnrg.solve(moved, keep=run.kept, cut_gap=1e-9, **options)
    for value, derivative, tolerance in (
        ("free_energy", "d_free_energy", 1e-7),
        ("d_free_energy", "d2_free_energy", 1e-6),
    ):
        close(
            run[derivative].squeeze(),
            (frozen[value][0] - frozen[value][1]).squeeze() / 2e-6,
            tolerance,
        )


def test_forward_ad_against_the_resonant_level():
    run = xnrg.solve(
        xnrg.anderson(-0.02, 0.0, 0.1), N=20, wrt="eps", order=2, method="forward_ad"
    ).sel(N=20)
    exact = resonant_level(
        xnrg.wilson_chain(xnrg.FlatBand(), N=20), -0.02, 0.1, float(run.temperature)
    )
    close(run.d2_free_energy, exact[2], 2e-5)


@pytest.mark.parametrize(
    ("stencil", "first", "second"), [("central", 1e-7, 2e-4), ("forward", 2e-5, 2e-2)]
)
def test_finite_differences_meet_forward_ad(backend, stencil, first, second):
    model = xnrg.anderson(eps=[-0.15, -0.11], U=0.3, Gamma=0.05)
    options = {
        "N": 5,
        "keep": 60,
        "wrt": ["eps", "Gamma", "B"],
        "order": 2,
        "levels": 6,
        "observe": "n",
    }
    want = xnrg.solve(model, method="forward_ad", **options)
    got = xnrg.solve(model, method="finite_difference", stencil=stencil, **options, **backend)
    assert set(numbers(got)) == set(numbers(want))
    for name in numbers(want):
        close(got[name], want[name], second if name.startswith("d2_") else first)
    for name in ("d_free_energy", "d2_free_energy", "d_levels"):
        assert (abs(got[name] - want[name]) <= got[name + "_error"]).all()


def test_a_given_step_is_a_plain_difference():
    model, options = xnrg.anderson(-0.1, 0.3, 0.1), {"N": 2, "keep": ALL}
    run = xnrg.solve(
        model, wrt="U", method="finite_difference", step=0.05, stencil="forward", **options
    )
    close(
        run.d_free_energy[:, 0],
        xnrg.solve(model.replace(U=[0.3, 0.35]), **options).free_energy.diff("U")[0] / 0.05,
    )
    assert "d_levels_error" not in run


def test_a_saturated_response_is_no_plateau():
    """Large fields polarize a free spin, where all second differences are small and alike."""
    run = xnrg.solve(
        xnrg.kondo(0.0), N=16, keep=40, wrt="B", order=2, method="finite_difference"
    ).sel(N=16)
    close(-4 * run.temperature * run.d2_free_energy, 1.0, 1e-3)


def test_a_kink_within_a_sector_has_no_second_difference():
    options = {"N": 1, "wrt": "B", "order": 2, "symmetry": "none", "levels": 2}
    run = xnrg.solve(xnrg.anderson(**SYMMETRIC), method="finite_difference", **options).sel(N=1)
    assert run.d2_levels.isnull().all()
    close(run.d_levels, xnrg.solve(xnrg.anderson(**SYMMETRIC), **options).d_levels.sel(N=1), 1e-6)


@pytest.mark.parametrize(
    ("method", "regularize"),
    [
        ("dnrg", xnrg.Noise(1e-7)),
        ("dnrg", xnrg.Noise(1e-7, double=True)),
        ("forward_ad", xnrg.Noise(1e-5)),
    ],
)
@pytest.mark.slow
def test_noise_approaches_the_exact_result(method, regularize):
    model, options = (
        xnrg.anderson(**SYMMETRIC),
        {"N": 4, "keep": 60, "wrt": ["B", "U"], "order": 2, "method": method},
    )
    want = xnrg.solve(model, symmetry="none", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xnrg.NumericalWarning)
        got, again = (
            xnrg.solve(model, symmetry="none", regularize=regularize, **options) for _ in range(2)
        )
    assert got.identical(again)
    close(got.d_free_energy, want.d_free_energy, 1e-4)
    close(got.d2_free_energy, want.d2_free_energy, 2e-3)
    assert (abs(got.free_energy - want.free_energy).max() < 1e-14) == regularize.double


def test_regularizations_are_exact_without_degeneracy():
    model = xnrg.anderson(-0.1, 0.37, 0.2, B=0.03, bath=xnrg.Chain([0.5, 0.3], [0.1, -0.05, 0.02]))
    for method in ("dnrg", "forward_ad"):
        options = {"keep": 30, "wrt": ["B", "U"], "order": 2, "method": method}
        for regularize in (xnrg.Noise(0.0), xnrg.Broadening(1e-9)):
            close(
                xnrg.solve(model, regularize=regularize, **options).d2_free_energy,
                xnrg.solve(model, **options).d2_free_energy,
            )


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
@pytest.mark.parametrize("regularize", [xnrg.Noise(0.0), xnrg.Noise(1e-15), xnrg.Broadening(1e-3)])
def test_a_breakdown_is_reported(method, regularize):
    with pytest.warns(xnrg.NumericalWarning, match="breaks down"):
        xnrg.solve(
            xnrg.anderson(**SYMMETRIC),
            N=3,
            keep=40,
            wrt="B",
            order=2,
            symmetry="none",
            method=method,
            regularize=regularize,
        )


def host(array):
    xp = getattr(array, "__array_namespace__", lambda: None)()
    if hasattr(xp, "Device"):
        array = array.to_device(xp.Device("CPU_DEVICE"))
    return np.asarray(array.get() if hasattr(array, "get") else array)


def test_eigenvector_derivatives_against_differences_of_projectors(backend):
    """Without symmetry the spin multiplets are degenerate, so only projectors can be compared."""
    model, h = xnrg.anderson(-0.1, 0.4, 0.3), 1e-4

    def vectors(U, V):
        """In the fixed basis of occupations."""
        first, second = xnrg.shells(model.replace(U=0.4 + U, V=0.3 + V), N=1, symmetry="none")
        return np.kron(np.eye(4), first.vectors[()][0]) @ second.vectors[()][0]

    first, shell = xnrg.shells(model, N=1, symmetry="none", wrt=["U", "V"], order=2, **backend)
    basis = np.kron(np.eye(4), host(first.vectors[()])[0])
    derived = (
        shell.vectors,
        shell.d_vectors("U"),
        shell.d_vectors("V"),
        shell.d2_vectors("U", "V"),
        shell.d2_vectors("V", "V"),
    )
    v, vU, vV, vUV, vVV = (basis @ host(x[()])[0] for x in derived)
    energies = host(shell.energies[()])[0]
    moved = {(a, b): vectors(a * h, b * h) for a in (-1, 0, 1) for b in (-1, 0, 1)}
    sizes = set()
    for level in np.split(np.arange(64), np.flatnonzero(np.diff(energies) > 1e-9) + 1)[:8]:
        sizes.add(len(level))
        P = {key: x[:, level] @ x[:, level].T for key, x in moved.items()}

        def both(x, y, level=level):
            return x[:, level] @ y[:, level].T + y[:, level] @ x[:, level].T

        close(both(vU, v), (P[1, 0] - P[-1, 0]) / (2 * h), 1e-5)
        close(both(vVV, v) + both(vV, vV), (P[0, 1] - 2 * P[0, 0] + P[0, -1]) / h**2, 1e-4)
        close(
            both(vUV, v) + both(vU, vV),
            (P[1, 1] - P[1, -1] - P[-1, 1] + P[-1, -1]) / (4 * h**2),
            1e-4,
        )
        close(v[:, level].T @ vU[:, level], 0.0)
    assert max(sizes) > 1


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
def test_shells_hold_whole_spectra_and_operators(method):
    couplings, chain = {"eps": -0.1, "U": 0.4, "V": 0.3}, xnrg.Chain([0.5, 0.3], [0.1, 0.0, -0.1])
    *_, shell = xnrg.shells(
        xnrg.anderson(**couplings, bath=chain), keep=ALL, wrt="U", observe="n", method=method
    )
    exact, _ = exact_anderson(chain, **couplings)

    def states(blocks):
        return np.concatenate([np.repeat(blocks(s), shell.multiplicity[s]) for s in shell.sectors])

    energies = states(lambda s: shell.energies[s][0]) + shell.ground_energy
    close(np.sort(energies), exact.E)
    for blocks, name in ((shell.operators["n"], "eps"), (shell.d_hamiltonian("U"), "U")):
        close(
            states(lambda s, blocks=blocks: np.diag(blocks[s][0]))[np.argsort(energies)],
            np.diag(exact.matrix(name)),
        )
    with pytest.raises(ValueError, match="order=2"):
        shell.d2_vectors("U", "U")
