"""Leads that couple in proportion run as one channel, unless a symmetry is named."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from helpers import ALL, close, numbers, same

import xnrg

TILTED = xnrg.Hybridization([-1, 1], [0.5, 1.5])
d, e, S = xnrg.Orbital("d"), xnrg.Orbital("e", spinful=False), xnrg.Spin("S", 0.5)
L, R, X = (xnrg.Channel(name, TILTED) for name in "LRX")
WHOLE = {"N": 1, "keep": ALL, "T": 1.0, "z": [0.5, 1]}  # which nothing truncates
APART = {"symmetry": "charge"}


def path(*values):
    return xr.DataArray(list(values), dims="path")


def dot(**more):
    terms = {"eps": (-0.2, d.n), "U": (0.7, d.n_up * d.n_down), "B": (0.1, d.Sz)}
    terms |= {"VL": (path(0.3, -0.1, 0.0), xnrg.hopping(d, L)), "VR": (0.4, xnrg.hopping(d, R))}
    return xnrg.Model(**terms | more)


def exchange(f, g):
    flips = f.up.dag * g.down * (S.Sx - 1j * S.Sy) + f.down.dag * g.up * (S.Sx + 1j * S.Sy)
    return (flips + (f.up.dag * g.up - f.down.dag * g.down) * S.Sz) / 2


def kondo(across):
    both = exchange(L, R) + exchange(R, L)
    return xnrg.Model(LL=(0.1, exchange(L, L)), RR=(0.9, exchange(R, R)), LR=(across, both))


def agree(call, model, merged, **options):
    run, apart = (call(model, **WHOLE | options | x) for x in ({}, {"symmetry": "charge+sz"}))
    assert run.attrs.get("merged_leads") == merged and "merged_leads" not in apart.attrs
    same(run, numbers(apart).drop_vars("kept"))


def test_thermodynamics_and_their_derivatives():
    agree(xnrg.thermal, dot(), "R", wrt=["VL", "VR", "U"], observe="U")
    agree(xnrg.thermal, dot(), "R", wrt=["eps", "B"], order=2)
    agree(xnrg.thermal, kondo(0.3), "R")


def test_spectra_and_transport():
    agree(
        xnrg.green,
        dot(),
        "R",
        wrt=["VL", "eps"],
        omega=[-0.3, 0.2],
        matsubara=2,
        correlators=["chi_spin"],
    )


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (dot(), {"wrt": "VL", "order": 2}),
        (dot(), {"observe": "VL"}),
        (dot(), {"wrt": "t_0:L"}),
        (dot(K=(0.1, R.n)), {}),
        (dot(K=(0.0, R.n)), {"wrt": "K"}),
        (kondo([0.3, 0.2]), {}),
        (
            xnrg.Model(VL=(0.3, xnrg.hopping(d, L)), VR=(0.4, xnrg.hopping(d, xnrg.Channel("R")))),
            {},
        ),
    ],
)
def test_what_tells_the_leads_apart_keeps_them_apart(model, options):
    assert "merged_leads" not in xnrg.thermal(model, T=1.0, N=1, keep=20, **options).attrs


def test_the_t_matrix_belongs_to_one_lead():
    assert (
        "merged_leads"
        not in xnrg.green(dot(), T=1.0, N=1, keep=20, omega=[], correlators=["t_matrix"]).attrs
    )


def test_three_leads_of_which_two_or_all_are_one():
    leads = [xnrg.Channel(name, spinful=False) for name in "ABC"]
    terms = {
        f"V{f.name}": (V, xnrg.hopping(e, f)) for f, V in zip(leads, (0.2, 0.3, 0.4), strict=True)
    }
    for more, merged in (({}, "B, C"), ({"W": (0.5, e.n * leads[0].n)}, "C")):
        model = xnrg.Model(eps=(0.1, e.n), **terms, **more)
        run, apart = (xnrg.thermal(model, **WHOLE | {"N": 2}, wrt="VB", **x) for x in ({}, APART))
        assert run.merged_leads == merged
        same(run, numbers(apart).drop_vars("kept"))


@pytest.mark.parametrize(("call", "name"), [(xnrg.thermal, "entropy"), (xnrg.green, "conductance")])
def test_the_pullback_is_the_derivative_of_the_merged_run(call, name):
    options = {"T": 0.2, "N": 5, "keep": 40, "wrt": ["VL", "U"]}
    options |= {"omega": []} if call is xnrg.green else {"method": "forward_ad"}
    forward = call(dot(), **options)[f"d_{name}"]
    run, back = xnrg.pullback(call, dot(), **{k: x for k, x in options.items() if k != "method"})
    assert run.merged_leads == "R"
    close(back({name: 1}), forward, 1e-7)


@pytest.mark.slow
def test_the_search_starts_as_for_one_channel():
    """The conductance of a free level is that of its transmission."""
    flat = partial(xnrg.hybridize, d, Gamma=0.002)
    left, right = (
        flat(xnrg.Channel("L"), suffix="L"),
        flat(xnrg.Channel("R"), Gamma=0.018, suffix="R"),
    )
    run = xnrg.green(
        xnrg.Model(eps=(0.02, d.n), **left, **right),
        T=1e-3,
        omega=[],
        self_energy=False,
        accuracy={"conductance": 0.02},
    )
    x = np.linspace(-0.03, 0.03, 2001)
    G = 1 / (x - 0.02 - 0.04 / np.pi * xnrg.FlatBand().green(x))
    want = np.trapezoid(0.36 * np.abs(0.02 * G) ** 2 / (4e-3 * np.cosh(x / 2e-3) ** 2), x)
    assert run.Lambda == 3 and abs(run.conductance / want - 1) < 0.02
