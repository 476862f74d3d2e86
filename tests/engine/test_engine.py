"""Truncated runs: symmetries, backends and batches agree, and derivatives stay stable."""

import warnings

import numpy as np
import pytest
import xarray as xr
from exact import resonant_level
from helpers import ALL, close, same
from hypothesis import given, settings
from hypothesis import strategies as st

import xnrg

SECOND = {"N": 9, "keep": 90, "wrt": ["eps", "U", "B"], "order": 2, "observe": ["n"], "levels": 10}


@pytest.mark.parametrize("symmetry", ["none", "charge+sz", "charge+spin", "isospin+spin"])
def test_symmetries_and_backends_agree(backend, symmetry):
    model = xnrg.anderson(-0.15, 0.3, 0.1)
    run = xnrg.solve(model, symmetry=symmetry, **SECOND, **backend)
    assert run.kept[-1] < 200
    want = xnrg.solve(model, symmetry="charge+sz", **SECOND)
    if symmetry == "none":
        assert "d_chi_imp: S_z is not conserved" in run.omitted
        want = want.drop_vars(["d_chi_imp", "d_chi_imp_error"])
    same(run, want)


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
def test_a_grid_point_equals_its_lone_run(backend, method):
    points = {
        "eps": [-0.15, 0.8, -50.0, 0.1, -0.1],
        "U": [0.3, 0.0, 100.0, -0.3, 0.25],
        "V": [0.1, 0.3, 2.0, 0.05, 0.0],
        "B": [0.0, 0.2, 1e-4, 0.0, 0.0],
    }
    model = xnrg.anderson(
        **{name: xr.DataArray(values, dims="point") for name, values in points.items()}
    )
    grid = xnrg.solve(model, method=method, chunk=5, **SECOND, **backend)
    for i in range(5):
        lone = xnrg.anderson(**{name: values[i] for name, values in points.items()})
        same(grid.isel(point=i), xnrg.solve(lone, method=method, **SECOND))


@pytest.mark.parametrize(
    "table", [{8: "stacked", 32: "stacked", np.inf: "single"}, {1000: "stacked"}]
)
def test_grouped_eigensolves(backend, table):
    model, options = (
        xnrg.anderson([-0.1, 0.4], 0.3, 0.1),
        {"N": 6, "keep": 100, "wrt": "U", "symmetry": "charge+sz"},
    )
    same(xnrg.solve(model, eigensolver=table, **options, **backend), xnrg.solve(model, **options))


@pytest.mark.slow
def test_threads_change_nothing():
    model, options = (
        xnrg.anderson([-0.1, -0.2, 0.0], 0.3, 0.1),
        {"N": 6, "keep": 1500, "wrt": "U", "order": 2},
    )
    serial = xnrg.solve(model, workers=1, **options)
    same(xnrg.solve(model, workers=3, chunk=1, **options), serial)
    same(xnrg.solve(model, workers=2, chunk=3, **options), serial)


def test_axes_and_labels():
    U = xr.DataArray([0.1, 0.2, 0.4], dims="U")
    model = xnrg.anderson(eps=-U / 2, U=U, Gamma=[0.01, 0.02])
    run = xnrg.solve(model, z=[0.5, 1.0], N=3, keep=50, wrt=["V", "Gamma"], order=2, observe="n")
    assert run.d2_levels.dims == ("U", "Gamma", "z", "N", "level", "wrt", "wrt2")
    assert run.temperature.dims == ("z", "N")
    assert all(variable.attrs["long_name"] for variable in run.variables.values())
    close(run.eps, -U / 2)
    lone = xnrg.solve(
        xnrg.anderson(-0.1, 0.2, Gamma=0.02),
        z=0.5,
        N=3,
        keep=50,
        wrt=["V", "Gamma"],
        order=2,
        observe="n",
    )
    same(run.sel(U=0.2, Gamma=0.02, z=0.5), lone)
    assert lone.levels[0, 16:].isnull().all() and lone.levels[0, :16].notnull().all()


def test_quantum_numbers_do_not_depend_on_the_symmetry():
    runs = [
        xnrg.solve(xnrg.anderson(-0.15, 0.3, 0.1), N=5, symmetry=s) for s in ("charge+sz", "auto")
    ]
    for name in ("level_charge", "level_sz"):
        close(runs[0][name], runs[1][name], 0)
    assert runs[1].level_spin[5, 0] == 0.5 and runs[1].level_spin[4, 0] == 0
    low = xnrg.solve(xnrg.anderson(-5.0, 1.0, 0.0, B=0.1), N=0, levels=4).isel(N=0)
    assert low.level_charge.values.tolist() == [0, 1, 1, 2]


def test_the_cut():
    model = xnrg.anderson(-0.14, 0.3, 0.1, B=0.003)
    for shell in xnrg.shells(model, N=6, keep=100, cut_gap=0.02):
        levels = np.sort(np.concatenate([e[0] for e in shell.energies.values()])) / shell.scale
        kept = sum(count[0] for count in shell.kept.values())
        assert kept == (
            100 + np.argmax(np.diff(levels)[99:] >= 0.02) if len(levels) > 100 else len(levels)
        )
    for shell in xnrg.shells(model, N=6, keep=ALL, keep_energy=2.5, cut_gap=1e-9):
        for sector, energies in shell.energies.items():
            assert shell.kept[sector][0] == np.sum(energies <= 2.5 * shell.scale)
    assert xnrg.solve(model, N=8, keep=100, cut_gap=5.0).kept.max() <= 264
    assert xnrg.solve(model, N=8, keep=1).kept.min() == 1


def test_t_min():
    run = xnrg.solve(xnrg.kondo(0.2), T_min=1e-3, keep=30, z=[0.5, 1.0])
    assert run.temperature[:, -1].max() <= 1e-3 < run.temperature[:, -2].max()


def test_level_slopes_survive_a_long_chain():
    slope = xnrg.solve(xnrg.anderson(-0.14, 0.3, 0.1), N=90, wrt="U").d_levels.sel(wrt="U", level=1)
    assert abs(slope[60]) > 0.05
    assert abs(slope[90] / slope[60] - 1) < 0.01


@pytest.mark.parametrize("symmetry", ["charge+sz", "charge"])
@pytest.mark.slow
def test_rounding_does_not_quench_a_free_moment(symmetry):
    run = xnrg.solve(xnrg.kondo(-0.3), Lambda=4, N=80, keep=200, symmetry=symmetry)
    assert abs(run.entropy_imp[-2:].mean() - np.log(2)) < 0.01


def test_a_tiny_field_is_a_field():
    run = xnrg.solve(xnrg.kondo(-0.3, B=1e-12), Lambda=4, N=50, keep=200)
    assert run.symmetry == "isospin+sz"
    assert abs(run.entropy_imp[-2:].mean()) < 0.01


def test_second_derivatives_need_the_discarded_states():
    """Truncated, so the exact one-particle result is met to the truncation error only."""
    model, options = xnrg.anderson(-0.02, 0.0, 0.1), {"N": 24, "wrt": "eps", "order": 2}
    run = xnrg.solve(model, **options).sel(N=24)
    exact = resonant_level(
        xnrg.wilson_chain(xnrg.FlatBand(), N=24), -0.02, 0.1, float(run.temperature)
    )
    close(run.free_energy, exact[0], 1e-6)
    close(run.d_free_energy, exact[1], 1e-5)
    close(run.d2_free_energy, exact[2], 5e-3)
    assert abs(xnrg.solve(model, shell_only=True, **options).d2_free_energy[-1] / exact[2]) < 0.01


def test_low_cuts_are_reported():
    model = xnrg.anderson(-0.15, 0.3, 0.0)
    with pytest.warns(xnrg.TruncationWarning, match="beta_bar"):
        xnrg.solve(model, N=10, keep=60)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = xnrg.solve(model, N=20).isel(N=[-2, -1]).mean()
    assert np.log(2) - run.entropy_imp == pytest.approx(float(run.lost_entropy), rel=0.2)


def test_both_bare_chains_agree_where_nothing_is_cut():
    """`solve` takes the one-particle spectrum, and `thermal` runs NRG."""
    bath = xnrg.SpinDependent(xnrg.Band(lambda w: 1 + w / 2), xnrg.Semicircle())
    model = xnrg.anderson(-0.1, 0.3, 0.1, bath=bath)
    run = xnrg.solve(model, N=3, keep=ALL).sel(N=3)
    fdm = xnrg.thermal(model, N=3, keep=ALL, T=float(run.temperature))
    for name in ("entropy_imp", "heat_capacity_imp", "chi_imp"):
        close(run[name], fdm[name])


coupling = st.floats(-1, 1).map(lambda x: round(x, 3))


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(coupling, coupling, coupling, coupling, st.floats(2, 6), st.floats(0.1, 1))
def test_properties(eps, U, V, B, Lambda, z):
    """Particle-hole and spin-flip maps, and the concavity of F, hold under truncation too."""
    options = {"N": 6, "keep": 60, "Lambda": Lambda, "z": z, "wrt": ["eps", "B"], "order": 2}
    run = xnrg.solve(xnrg.anderson(eps, U, V, B=B), **options)
    image = xnrg.solve(xnrg.anderson(-eps - U, U, -V, B=-B), **options)
    close(run.free_energy - image.free_energy, np.full(7, 2 * eps + U))
    close(run.d_free_energy + image.d_free_energy, np.tile([2.0, 0.0], (7, 1)))
    close(run.levels, image.levels, 1e-8)
    assert np.linalg.eigvalsh(run.d2_free_energy).max() < 1e-9


@pytest.mark.slow
def test_scaling_every_energy():
    def runs(unit):
        bath = xnrg.Band(lambda w: 1 + 0.4 * w / unit, D=unit)
        model = xnrg.anderson(-0.1 * unit, 0.3 * unit, Gamma=0.03 * unit, B=0.002 * unit, bath=bath)
        options = {"N": 10, "keep": 80, "wrt": ["Gamma", "B"]}
        omega = unit * np.linspace(-0.5, 0.5, 7)
        return xnrg.solve(model, order=2, **options), xnrg.green(
            model, T=0.02 * unit, omega=omega, **options
        )

    energies = {
        "temperature",
        "scale",
        "free_energy",
        "ground_energy",
        "Sigma",
        "thermal_conductance",
    }
    for plain, scaled in zip(runs(1.0), runs(1000.0), strict=True):
        for name in plain.data_vars:
            order, _, base = (
                name.partition("_") if name.startswith(("d_", "d2_")) else ("", "", name)
            )
            base = base.removesuffix("_error")
            power = (base in energies) - (base in ("chi_imp", "G", "A")) - len(order)
            same(
                scaled[[name]].rename({name: "x"}) / 1000.0**power,
                plain[[name]].rename({name: "x"}),
                1e-8,
            )


def test_a_long_chain_needs_parity():
    with pytest.warns(xnrg.NumericalWarning, match="parity"):
        xnrg.shells(xnrg.kondo(0.3), N=150, symmetry="none")


def test_keep_min_bounds_what_keep_energy_drops():
    model, options = xnrg.kondo(0.3), {"N": 8, "keep": 200, "keep_energy": 1.0}
    low, bounded = (xnrg.solve(model, **options, **more) for more in ({}, {"keep_min": 60}))
    assert low.kept[3:].max() < 60
    same(bounded, xnrg.solve(model, N=8, keep=60))
    same(xnrg.rerun(bounded, keep_energy=50), xnrg.solve(model, N=8, keep=200))


@pytest.mark.parametrize("eps", [-0.1, [-0.1, 0.05]])
def test_a_plain_run_needs_only_the_vectors_that_it_keeps(eps):
    """An observable makes it find them all."""
    model, options = xnrg.anderson(eps, 0.3, 0.1), {"N": 6, "keep": 400, "symmetry": "charge"}
    plain, whole = xnrg.solve(model, **options), xnrg.solve(model, observe="n", **options)
    for name in ("levels", "entropy_imp", "ground_energy"):
        close(plain[name], whole[name], 1e-11)
