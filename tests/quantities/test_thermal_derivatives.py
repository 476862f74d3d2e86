"""The derivatives of S, C and χ, against differences of their values. Runs are truncated."""

import numpy as np
import pytest
from helpers import ALL, close
from scipy.special import polygamma

import xnrg

NAMES = ("entropy", "entropy_imp", "heat_capacity_imp", "chi_imp")
AT = {"U": 0.3, "gap": 0.2, "t_1": 0.3, "e_2:up": 0.0, "B": 0.02}
CALLS = {"thermal": (xnrg.thermal, {"T": [0.1, 0.3]}), "solve": (xnrg.solve, {})}


def model(values):
    up, down = (
        xnrg.Chain([0.5, values["t_1"], 0.15], [0, 0.02, x, 0]) for x in (values["e_2:up"], 0)
    )
    bath = (
        xnrg.Superconductor(values["gap"], bath=up)
        if values["gap"]
        else xnrg.SpinDependent(up, down)
    )
    return xnrg.anderson(-0.1, values["U"], 0.15, B=values["B"], bath=bath)


def differences(call, values, name, options):
    above, below = (
        call(model(values | {name: values[name] + h}), **options) for h in (1e-5, -1e-5)
    )
    return (above[list(NAMES)] - below[list(NAMES)]) / 2e-5


@pytest.mark.parametrize("entry", CALLS)
@pytest.mark.parametrize(
    ("method", "keep", "wrt"),
    [
        ("dnrg", ALL, ["U", "B", "t_1", "e_2:up"]),
        ("forward_ad", 20, ["U", "gap", "t_1"]),
        pytest.param("finite_difference", 20, ["U", "t_1"], marks=pytest.mark.slow),
    ],
)
def test_against_differences(entry, method, keep, wrt):
    (call, own), values = CALLS[entry], AT | ({} if "gap" in wrt else {"gap": 0.0})
    options = own | {"keep": keep, "Lambda": 3}
    run = call(model(values), wrt=wrt, method=method, all_derivatives=True, **options)
    assert "omitted" not in run.attrs
    for name in wrt:
        want = differences(call, values, name, options)
        for variable in NAMES:
            close(run[f"d_{variable}"].sel(wrt=name), want[variable], 2e-6)
            assert run[f"d_{variable}_error"].notnull().all()


def test_a_free_level_within_its_errors():
    """At eps = 0, C = 4 (x - x² ψ'(1/2 + x)) with x = Γ/2πT."""
    Gamma, T = 1e-3, 1e-3 * np.array([0.05, 0.3, 2.0])
    x = Gamma / (2 * np.pi * T)
    true = 4 * x * (1 - 2 * x * polygamma(1, 0.5 + x) - x * x * polygamma(2, 0.5 + x)) / Gamma
    options = {"T": T, "T_min": T[0] / 10, "z": [0.25, 0.5, 0.75, 1], "wrt": "Gamma"}
    run = xnrg.z_average(xnrg.thermal(xnrg.anderson(0, 0, Gamma=Gamma), **options)).squeeze()
    assert (abs(run.d_heat_capacity_imp - true) < 2 * run.d_heat_capacity_imp_error).all()
    np.testing.assert_allclose(run.d_heat_capacity_imp, true, rtol=0.05)


def test_what_would_be_slow_or_wrong_is_left_out_with_a_reason():
    d, S, f = xnrg.Orbital("d"), xnrg.Spin("S", 1), xnrg.Channel("f")
    plain, options = xnrg.anderson(-0.1, 0.3, 0.15), {"T": 0.3, "N": 3, "keep": ALL}
    run = xnrg.thermal(plain, wrt=["U", "t_1"], **options)
    assert run.d_chi_imp.notnull().values.tolist() == [True, False]
    assert "d_chi_imp: a name in wrt changes the bare chain" in run.omitted
    run = xnrg.thermal(plain, wrt=["hoppings", "energies"], **options)
    assert "d_entropy_imp" not in run and "all_derivatives=True" in run.omitted
    tilted = xnrg.Model(eps=(0.1, d.n), V=(0.2, xnrg.hopping(d, f)), Bx=(0.1, d.Sx))
    run = xnrg.thermal(tilted, wrt="eps", **options)
    assert "d_heat_capacity_imp" in run and "d_chi_imp: S_z is not conserved" in run.omitted

    spin = xnrg.Model(J=(0.3, xnrg.exchange(S, f)), D=(0.0, S.Sz**2))
    run, exact = (
        xnrg.thermal(spin, wrt=["J", "D"], method=x, **options) for x in ("dnrg", "forward_ad")
    )
    assert np.isnan(run.d_chi_imp[1]) and "anisotropic" in run.omitted
    close(run.d_chi_imp[0], exact.d_chi_imp[0])
    below, above = xnrg.thermal(spin.replace(D=[-1e-5, 1e-5]), **options).chi_imp
    close(exact.d_chi_imp[1], (above - below) / 2e-5, 1e-7)
