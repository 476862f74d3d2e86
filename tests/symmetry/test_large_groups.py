"""Runs with SU(N) and Sp(2N) meet those with an abelian subgroup, on the same states."""

from typing import NamedTuple

import pytest
from helpers import close, numbers, same

import xnrg

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

UNEVEN = xnrg.Chain([0.4, 0.2, 0.1], [0.05, -0.03, 0.02, 0.01])
EVEN = xnrg.Chain([0.4, 0.2, 0.1])


class Case(NamedTuple):
    """The first of `wrt` keeps the group, and the others break it."""

    model: xnrg.Model
    group: str
    wrt: list[str]
    N: int = 2
    keep: int = 60
    abelian: str = "channel_charge+sz"


def kondo(channels):
    """With a source that makes one exchange differ from the others."""
    S, fs = xnrg.Spin("S", 0.5), [xnrg.Channel(f"f{a + 1}", EVEN) for a in range(channels)]
    return xnrg.Model(
        J=(0.3, sum(xnrg.exchange(S, f) for f in fs)),
        J1=(0.0, xnrg.exchange(S, fs[0])),
        gate=(0.0, fs[0].n),
    )


def level(flavours):
    return xnrg.su_anderson(-0.3, 0.4, 0.2, flavours=flavours, bath=UNEVEN)


CASES = {
    "SU(3)": Case(level(3), "U(1) × SU(3)", ["U", "crystal_field"], 3, 60, "channel_charge"),
    "SU(4)": Case(level(4), "U(1) × SU(4)", ["U", "crystal_field", "B"]),
    "SU(5)": Case(level(5), "U(1) × SU(5)", ["V", "crystal_field"], 2, 60, "channel_charge"),
    "SU(6)": Case(level(6), "U(1) × SU(6)", ["eps", "crystal_field", "B"], 1),
    "Hund": Case(
        xnrg.hund(-0.5, 0.4, 0.1, 0.2, orbitals=3, bath=UNEVEN),
        "U(1) × SU(2) × SU(3)",
        ["J", "crystal_field", "B"],
        1,
    ),
    "moment": Case(
        xnrg.coqblin_schrieffer(0.2, bath=UNEVEN),
        "U(1) × SU(4)",
        ["J", "crystal_field"],
        abelian="charge+sz",
    ),
    "Sp(4)": Case(kondo(2), "SU(2) × Sp(4)", ["J", "J1", "gate"], 3),
    "Sp(6)": Case(kondo(3), "SU(2) × Sp(6)", ["J", "J1", "gate"]),
    "Sp(8)": Case(kondo(4), "SU(2) × Sp(8)", ["J", "gate"], 1, 40),
}
QUICK = "SU(3)", "Sp(4)"


@pytest.fixture(
    params=[pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in CASES]
)
def case(request):
    return CASES[request.param]


def both(call, case, **asked):
    """The run with the whole group, once it has met the other."""
    asked = {"N": case.N, "keep": case.keep} | asked
    run, plain = (call(case.model, symmetry=x, **asked) for x in ("full", case.abelian))
    same(numbers(run), numbers(plain))
    return run


def spectra(case):
    f = case.model.sites["f1"]
    c = f.up if f.spinful else f.c
    pairs = {"g": (c, c.dag), "x": (case.wrt[1], case.wrt[1])}
    return {"T": 0.6, "omega": [-0.3, 0.2], "matsubara": 2, "correlators": pairs}


def test_levels_and_their_derivatives(case):
    run = both(xnrg.solve, case, wrt=case.wrt, order=2, levels=12)
    assert run.symmetry_group == case.group


def test_averages_and_their_derivatives(case):
    run = both(xnrg.thermal, case, T=[0.6, 0.9], wrt=case.wrt, order=2, observe=case.wrt[:2])
    assert run.symmetry_group == case.group


def test_spectra_and_their_derivatives(case):
    run = both(xnrg.green, case, wrt=case.wrt[0], **spectra(case))
    assert run.symmetry_group == case.group


@pytest.mark.parametrize("method", ["forward_ad", "finite_difference"])
@pytest.mark.parametrize("name", ["SU(3)", pytest.param("Sp(4)", marks=pytest.mark.slow)])
def test_the_other_methods(name, method):
    case = CASES[name]
    asked = {"N": case.N, "keep": case.keep, "wrt": case.wrt[0], "method": method}
    asked |= {"T": 0.4, "order": 2, "observe": case.wrt[1]}
    run, plain = (xnrg.thermal(case.model, symmetry=x, **asked) for x in ("full", case.abelian))
    same(numbers(run), numbers(plain), 1e-9 if method == "forward_ad" else 1e-6)
    assert run.symmetry_group == case.group


def test_reverse_mode(case):
    asked = {"N": case.N, "keep": case.keep, "wrt": case.wrt[0]} | spectra(case)
    (run, back), (_, plain) = (
        xnrg.pullback(xnrg.green, case.model, symmetry=x, **asked) for x in ("full", case.abelian)
    )
    cotangents = {"g_matsubara": 1 + 2j, "x_matsubara": 0.5}
    close(back(cotangents), plain(cotangents))
    assert run.symmetry_group == case.group


@pytest.mark.parametrize("name", ["SU(3)", pytest.param("Sp(4)", marks=pytest.mark.slow)])
def test_every_backend(name, backend):
    case = CASES[name]
    asked = {"N": 2, "keep": 30, "symmetry": "full", "wrt": case.wrt[0]} | spectra(case)
    same(xnrg.green(case.model, **asked, **backend), xnrg.green(case.model, **asked))


@pytest.mark.slow
def test_the_other_calls():
    case, T = CASES["SU(4)"], 0.6
    c = case.model.sites["d2"].up
    runs = [
        both(xnrg.evolve, case, protocol={"eps": -0.1}, t=[0.5, 3.0], T=T, observe="n"),
        both(xnrg.absorption, case, change={"eps": -0.1}, T=T, omega=[0.3], operator=c.dag),
        both(xnrg.tunneling, case, T=T, bias=[0.2], tip="d1:up"),
    ]
    assert {run.symmetry_group for run in runs} == {case.group}
