"""The algebra, and bad input: each is refused at once, by name."""

import numpy as np
import pytest
import xarray as xr
from helpers import same

import xnrg
from xnrg._sweep.chunk import Chunk

MODEL = xnrg.anderson(-0.1, 0.3, 0.1)
d, f = MODEL.sites.values()
BOSON = xnrg.Boson("b", 10)
HOP = (0.1, xnrg.hopping(d, f))


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(Chunk, "run", lambda _: pytest.fail("work began"))


def test_fermion_signs():
    e = xnrg.Orbital("e")
    assert repr(d.up * d.up.dag + d.up.dag * d.up) == "1"
    assert repr(d.up * e.down.dag + e.down.dag * d.up) == repr(d.up * d.up) == "0"
    assert repr((2j * d.up * e.up).dag - 2j * d.up.dag * e.up.dag) == "0"
    assert repr(xnrg.exchange(d, d) - 0.75 * (d.n - 2 * d.n_up * d.n_down)) == "0"
    assert repr(np.float64(2) * (d.Sx * d.Sy - d.Sy * d.Sx) - 2j * d.Sz) == "0"
    assert repr(xnrg.pairing(d, d) - 2 * xnrg.pairing(d)) == "0"


def test_models_print_as_their_hamiltonian():
    text = repr(MODEL.replace(U=[0.1, 0.2]))
    assert "U (d†↑ d†↓ d↓ d↑)" in text and "U = 0.1 .. 0.2" in text and "FlatBand" in text
    assert "d†↑ f↑" in MODEL._repr_html_()


def test_numbers_of_any_kind():
    model = xnrg.anderson(np.float32(-0.5), 1, np.array(0.25), B=np.int64(0))
    got = xnrg.solve(model, Lambda=np.int32(3), N=np.int64(3), keep=5e1, wrt="U", z=1)
    same(got, xnrg.solve(xnrg.anderson(-0.5, 1.0, 0.25), N=3, keep=50, wrt=["U"]), 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xnrg.anderson(np.nan, 0.3, 0.1), "eps"),
        (lambda: xnrg.anderson(0, [0.3, -np.inf], 0.1), "U"),
        (lambda: xnrg.anderson(0, "0.3", 0.1), "U"),
        (lambda: xnrg.anderson(0, None, 0.1), "U"),
        (lambda: xnrg.anderson(0, [], 0.1), "U is empty"),
        (lambda: xnrg.anderson(0, [[1, 2]], 0.1), "U"),
        (lambda: xnrg.anderson(0, 0.3, 0.1j), "V is complex"),
        (lambda: xnrg.anderson(0, 0.3), "V and Gamma"),
        (lambda: xnrg.anderson(0, 0.3, 0.1, Gamma=0.1), "V and Gamma"),
        (lambda: xnrg.anderson(0, 0.3, Gamma=-0.1), "Gamma"),
        (lambda: xnrg.anderson(0, 0.3, 0.1, bath=xnrg.Hybridization([-1, 1], [1, 1])), "fixes V"),
        (lambda: xnrg.anderson(0, 0.3, Gamma=0.1, bath=xnrg.Chain([1.0])), "give V"),
        (lambda: xnrg.anderson(0, 0.3, 0.1, bath=abs), "xnrg.Band"),
        (lambda: xnrg.anderson(xr.DataArray([1, 2], dims="U"), [1, 2, 3], 0.1), "do not match"),
        (lambda: xnrg.kondo(0.1, spin=0.7), "spin"),
        (lambda: xnrg.kondo(0.1, channels=0), "channels"),
        (lambda: xnrg.Model(V=HOP, bad=(1.0, d.up.dag * d.down)), "bad is not Hermitian"),
        (lambda: xnrg.Model(V=HOP, bad=(1.0, d.up + d.up.dag)), "bad is odd"),
        (lambda: xnrg.Model(V=HOP, bad=d.n), "bad must be a pair"),
        (lambda: xnrg.Model(V=HOP, x=(1.0, xnrg.Spin("d").Sz)), "named 'd'"),
        (lambda: xnrg.Model(V=HOP, x=(1.0, xnrg.Boson("b", 5000).n)), "limit"),
        (lambda: xnrg.solve(xnrg.Model(eps=(1.0, d.n))), "no bath"),
        (lambda: MODEL.replace(u=1), "did you mean 'U'"),
        (lambda: xnrg.FlatBand(0), "D"),
        (lambda: xnrg.Pseudogap(-1), "r"),
        (lambda: xnrg.Band(lambda w: w), "negative"),
        (lambda: xnrg.Chain([1.0], [0.0]), "energies"),
        (lambda: xnrg.wilson_chain(xnrg.FlatBand(), Lambda=1), "Lambda"),
        (lambda: xnrg.solve("anderson"), "model"),
        (lambda: xnrg.shells(MODEL, keep=0), "keep"),
        (lambda: xnrg.solve(MODEL.replace(V=0), wrt="Gamma"), "Gamma = 0"),
        (lambda: xnrg.solve(MODEL.replace(B=[0, 1e-30]), symmetry="charge+spin"), "value of B"),
        (lambda: xnrg.solve(MODEL.replace(eps=np.zeros(3000), U=np.zeros(3000))), "memory"),
        (lambda: xnrg.solve(MODEL.replace(eps=np.zeros(10**4), U=np.zeros(10**4))), "limit"),
        (lambda: xnrg.solve(MODEL.replace(U=xr.DataArray([1, 2], dims="N"))), "axis named 'N'"),
        (lambda: (BOSON.a + BOSON.a.dag) ** 24, "limit"),
        (lambda: d.n**10**9, "power is limited"),
        (lambda: (1e30 * d.n) ** 20, "overflows"),
        (lambda: xnrg.Model(V=HOP, x=(1.0, xnrg.Boson("b", 900).n ** 150)), "overflow"),
        (lambda: xnrg.solve(xnrg.kondo(0.2, channels=6)), "4096 states.*interleave=True"),
        (lambda: xnrg.thermal(MODEL, T=np.ones(10**6)), "T has.*limit"),
        (lambda: xnrg.green(MODEL, T=0.1, matsubara=[1, 1.5]), "matsubara"),
        (lambda: xnrg.green(MODEL, T=0.1, self_energy="yes"), "self_energy"),
        (lambda: xnrg.thermal(MODEL, T=0), "T must"),
        (lambda: xnrg.green(MODEL, T=0.1, order=2), "order"),
        (lambda: xnrg.green(MODEL, T=0.1, omgea=[0]), "did you mean 'omega'"),
        (lambda: xnrg.green(MODEL, T=0.1, orbital="x"), "orbital"),
        (lambda: xnrg.green(MODEL, T=0.1, correlators={"x": (d.n, d.up)}), "odd and even"),
        (lambda: xnrg.green(MODEL, T=0.1, along=([-2, 2], [1, 1])), "beyond the band edge"),
        (lambda: xnrg.green(xnrg.kondo(0.2), T=0.1, along=abs), "along needs"),
    ],
)
def test_bad_models(no_work, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Lambda": 1}, "Lambda"),
        ({"Lambda": np.nan}, "Lambda"),
        ({"z": 0}, "z must"),
        ({"z": [0.5, 1.1]}, "z must"),
        ({"z": np.linspace(1e-6, 1, 10**6)}, "z has.*limit"),
        ({"accuracy": 1}, "accuracy is relative"),
        ({"accuracy": "1%"}, "accuracy"),
        ({"time_limit": 10}, "time_limit needs accuracy"),
        ({"errors": "yes"}, "errors"),
        ({"keep_min": 10}, "keep_min needs keep_energy"),
        ({"z": []}, "z is empty"),
        ({"discretization": "Z"}, "discretization"),
        ({"keep": 0}, "keep"),
        ({"keep": 10.5}, "keep"),
        ({"keep": [10, 10]}, "keep must list"),
        ({"keep": 10**7}, "keep.*memory"),
        ({"N": -1}, "N must"),
        ({"N": 1500}, "underflows"),
        ({"N": 10**12}, "underflows"),
        ({"T_min": 1e-300}, "T_min"),
        ({"N": 3, "T_min": 0.1}, "N or T_min"),
        ({"wrt": "J"}, "'J'.*eps, U, V, B, Gamma"),
        ({"wrt": ["U", "U"]}, "twice"),
        ({"wrt": "t_40"}, "beyond the chain"),
        ({"wrt": "t_1:g"}, "no such channel"),
        ({"order": 5}, "order"),
        ({"method": "backward"}, "method"),
        ({"step": 1e-3}, "step"),
        ({"symmetry": "isospin+spin"}, "isospin.*eps and U"),
        ({"symmetry": "su3"}, "symmetry"),
        ({"observe": "m"}, "observe"),
        ({"observe": d.up}, "odd"),
        ({"observe": xnrg.Spin("S").Sz}, "not one of"),
        ({"backend": "tensorflow"}, "backend"),
        ({"backend": 3}, "backend"),
        ({"device": "cuda"}, "device"),
        ({"workers": 0}, "workers"),
        ({"executor": 4}, "executor"),
        ({"lambda": 2}, "did you mean 'Lambda'"),
    ],
)
def test_bad_options(no_work, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xnrg.solve(MODEL, **options)


def test_a_message_is_short_and_names_the_remedy():
    omega = np.linspace(-1, 1, 501)
    with pytest.raises(TypeError, match=r"pass -Delta\.imag"):
        xnrg.Hybridization(omega, omega - 1j)
    for call in (
        lambda: xnrg.Hybridization(omega + 0j, omega),
        lambda: xnrg.solve(omega.tolist()),
        lambda: xnrg.anderson(0, 0, 0.1, bath=omega),
        lambda: xnrg.solve(xnrg.kondo(0.2), Lambda=omega),
    ):
        with pytest.raises(TypeError) as caught:
            call()
        assert len(str(caught.value)) < 200


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: xnrg.green(xnrg.kondo(0.2), beta=10), "T=1/beta"),
        (lambda: xnrg.dmft.solve(2.0, beta=10), "T=1/beta"),
        (lambda: xnrg.pullback(xnrg.thermal, xnrg.kondo(0.2), wrt="J", beta=10), "T=1/beta"),
        (lambda: xnrg.solve(xnrg.kondo(0.2), beta=10), "thermal takes any T"),
    ],
)
def test_beta_is_answered_with_T(call, hint):
    with pytest.raises(TypeError, match=hint):
        call()
