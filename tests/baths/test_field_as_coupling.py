"""The field h of a band is a coupling like the others."""

import numpy as np
import pytest
import xarray as xr
from helpers import close

import xnrg

H = [0.2, 0.0, -0.1]
CALLS = {
    "solve": (xnrg.solve, {"N": 4, "keep": 40, "z": [0.5, 1.0]}),
    "thermal": (xnrg.thermal, {"T": [0.2, 0.4], "N": 4, "keep": 40, "observe": "Sz"}),
    "green": (xnrg.green, {"T": 0.2, "N": 4, "keep": 40, "matsubara": 2}),
}
pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")


def dot(h, U=0.3, B=0.0):
    return xnrg.anderson(-0.1, U, Gamma=0.05, B=B, bath=xnrg.Zeeman(h))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_a_grid_has_the_results_of_its_points(name, tmp_path):
    call, options = CALLS[name]
    run = call(dot(H, U=[0.3, 0.4]), wrt=["h", "U"], **options)
    assert list(run.failed.dims[:2]) == ["U", "h"] and run.h.values.tolist() == H
    for h in H[:2]:
        mesh = {"omega": run.omega.values} if name == "green" else {}
        one = call(dot(h, U=0.4), wrt=["h", "U"], **options, **mesh)
        for key in one.keys() - {"failed"}:
            np.testing.assert_allclose(run.sel(U=0.4, h=h)[key], one[key], 1e-6, 1e-9, err_msg=key)
    xnrg.save(run, tmp_path / "run.nc")
    xr.testing.assert_allclose(xnrg.rerun(xnrg.load(tmp_path / "run.nc")), run)


@pytest.mark.slow
def test_a_field_on_the_band_and_on_the_dot_share_an_axis(tmp_path):
    field = xr.DataArray(H, {"field": H})
    options = CALLS["green"][1] | {"store": tmp_path, "errors": True}
    run = xnrg.green(dot(field, B=field), **options)
    assert run.A_error_by_cause.dims == ("field", "spin", "omega", "cause")
    one = xnrg.green(dot(-0.1, B=-0.1), **CALLS["green"][1])
    close(run.G_matsubara.sel(field=-0.1), one.G_matsubara)
    xr.testing.assert_identical(xnrg.green(dot(field, B=field), **options), run)
    xr.testing.assert_allclose(xnrg.rerun(run, errors=False).A, run.A)
    with pytest.raises(ValueError, match="other settings"):
        xnrg.green(dot(2 * field, B=field), **options)


def test_replace_and_pullback():
    model, options = dot(0.3).replace(h=H), CALLS["thermal"][1]
    assert dot(0.3).couplings["h"] == 0.3 and model.couplings["h"].values.tolist() == H
    forward = xnrg.thermal(model, wrt="h", method="forward_ad", **options)
    _, back = xnrg.pullback(xnrg.thermal, model, wrt="h", **options)
    close(back({"expectation": 1}), forward.d_expectation.sum(["T", "observable"]), 1e-8)
    with pytest.raises(ValueError, match="one value of h"):
        xnrg.shells(model, N=2)
    with pytest.raises(ValueError, match="smaller than the half-bandwidth"):
        model.replace(h=[0.1, -1.5])


def test_each_channel_has_its_own_name_and_a_term_keeps_its():
    d, left = xnrg.Orbital("d"), xnrg.Channel("l", xnrg.Zeeman(0.1))
    hops = xnrg.hopping(d, left) + xnrg.hopping(d, xnrg.Channel("r", xnrg.Zeeman(0.1)))
    model = xnrg.Model(V=(0.1, hops))
    assert model.replace(h_l=0.2).couplings == {"V": 0.1, "h_l": 0.2, "h_r": 0.1}
    run = xnrg.solve(model, N=1, wrt=["h", "h_l", "h_r"]).d_ground_energy
    close(run.sel(wrt="h"), run.sel(wrt="h_l") + run.sel(wrt="h_r"), 1e-8)
    named = xnrg.Model(V=(0.1, hops), h=(0.3, d.n)).replace(h=0.4)
    assert named.couplings == {"V": 0.1, "h": 0.4, "h_l": 0.1, "h_r": 0.1}


@pytest.mark.parametrize("method", ["dnrg", "forward_ad"])
def test_second_derivatives_against_differences(method):
    step, options = 1e-4, {"T": 0.3, "N": 2, "wrt": ["h", "B"], "method": method}
    run = xnrg.thermal(dot(0.2, B=0.05), order=2, **options)
    sides = xnrg.thermal(dot([0.2 - step, 0.2 + step], B=0.05), **options).d_free_energy
    close(run.d2_free_energy.sel(wrt="h").values, (sides[1] - sides[0]).values / 2 / step, 1e-5)
    assert np.isinf(run.d2_free_energy_error).values.tolist() == [[True, False], [False, False]]


@pytest.mark.slow
def test_a_grid_to_an_accuracy_against_a_free_level():
    T, eps, Gamma, fields = 0.05, -0.1, 0.05, np.array([0.1, 0.4])
    model = xnrg.anderson(eps, 0.0, Gamma=Gamma, bath=xnrg.Zeeman(fields))
    run = xnrg.green(model, T=T, omega=[], matsubara=1, accuracy={"G_matsubara": 0.005})
    z = 1j * np.pi * T - np.multiply.outer(fields, [0.5, -0.5])
    exact = 1 / (1j * np.pi * T - eps - Gamma / np.pi * np.log((z + 1) / (z - 1)))
    np.testing.assert_allclose(run.G_matsubara[..., 0], exact, rtol=0.005)


def test_an_operator_on_the_channel_follows_its_field():
    model, options = dot(H), {"T": 0.3, "N": 2}
    run = xnrg.thermal(model, observe={"lead": model.sites["f"].Sz}, **options)
    one = xnrg.thermal(dot(0.2), observe={"lead": dot(0.2).sites["f"].Sz}, **options)
    close(run.expectation.sel(h=0.2), one.expectation)
