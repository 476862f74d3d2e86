"""Which runs take SU(N) or Sp(2N), what they call it, and which are refused."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from helpers import ALL, close, numbers, same

import xnrg
from xnrg._symmetry.lie.algebra import unitary
from xnrg._symmetry.lie.representations import Representation

pytestmark = pytest.mark.filterwarnings("ignore::xnrg.TruncationWarning")

UNEVEN, EVEN = xnrg.Chain([0.4, 0.2], [0.05, -0.03, 0.02]), xnrg.Chain([0.4, 0.2])
SU3 = xnrg.su_anderson(-0.3, 0.4, 0.2, flavours=3, bath=UNEVEN)
SU4 = xnrg.su_anderson(-0.3, 0.4, 0.2, bath=UNEVEN)


def written_out(names, signs, leads="f", spinful=True):
    """A dot as a user would write it, with hoppings of either sign, and names in any order."""
    ds = [xnrg.Orbital(name, spinful=spinful) for name in names]
    n, terms = sum(d.n for d in ds), {}
    for k, lead in enumerate(leads):
        fs = [xnrg.Channel(f"{lead}{a}", UNEVEN, spinful=spinful) for a in range(len(ds))]
        hops = (x * xnrg.hopping(d, f) for x, d, f in zip(signs, ds, fs, strict=True))
        terms[f"V{lead}"] = 0.2, sum(hops)
        terms[f"K{lead}"] = 0.1 * k, n * sum(f.n for f in fs)
    return xnrg.Model(terms, eps=(-0.3, n), U=(0.2, n * n))


FOUND = {
    "signs": (written_out("yx", [1, -1]), "U(1) × SU(4)"),
    "spinless": (written_out("cab", [-1, 1, 1], spinful=False), "U(1) × SU(3)"),
    "two leads": (written_out("cab", [-1, 1, 1], "LR", spinful=False), "U(1) × SU(3)"),
    "double dot": (xnrg.double_dot(-0.3, 0.4, 0.2, U12=0.4, bath=UNEVEN), "U(1) × SU(4)"),
    "unequal": (xnrg.hund(-0.3, 0.4, 0.1, 0.2, bath=UNEVEN), "U(1) × SU(2) × SU(2)"),
    "field": (SU4.replace(B=0.1), "U(1) × U(1) × SU(2)"),
    "doped": (xnrg.kondo(0.3, channels=3, bath=UNEVEN), "U(1) × SU(2) × SU(3)"),
    "Hund, field": (
        xnrg.hund(-0.5, 0.4, 0.1, 0.2, orbitals=3, B=0.1, bath=UNEVEN),
        "U(1) × U(1) × SU(3)",
    ),
    # The pure exchange of spins has the symmetry of particles and holes in each channel.
    "Hund, half": (xnrg.hund(-0.075, 0, 0.1, 0.2, orbitals=3, bath=EVEN), "SU(2) × Sp(6)"),
    "Kanamori": (
        xnrg.kanamori(-0.5, 0.4, 0.1, 0.2, orbitals=3, bath=UNEVEN),
        "U(1) × SU(2) × SU(2)",
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "signs" else pytest.mark.slow) for x in FOUND]
)
def test_full_finds_the_largest_group(name):
    model, group = FOUND[name]
    plain = "charge+sz" if name == "Kanamori" else "channel_charge"
    run, want = (xnrg.solve(model, N=1, keep=40, symmetry=x) for x in ("full", plain))
    assert run.symmetry_group == group
    same(numbers(run), numbers(want))


def test_each_level_names_its_representation():
    """An empty orbital with a first site of its own is 4 ⊗ 4 with two electrons: 6 ⊕ 10."""
    run = xnrg.solve(SU4, N=0, keep=ALL, levels=256)
    two = run.where(run.level_charge == run.level_charge.min() + 2, drop=True).isel(N=0)
    labels = np.transpose([two[f"level_dynkin_{k}"] for k in "123"]).astype(int).tolist()
    named = dict(zip(map(tuple, labels), two.level_dimension.values.tolist(), strict=True))
    assert named == {(0, 1, 0): 6, (2, 0, 0): 10} and two.sizes["level"] == 3 * 6 + 10
    assert run.symmetry == "charge+spin_orbital"
    close(np.sort(two.level_sz), np.sort(-two.level_sz))


def test_shells_count_the_states_of_each_multiplet():
    *_, last = xnrg.shells(SU3, N=1, keep=ALL, wrt="U", symmetry="full")
    sizes = {x: last.multiplicity[x] for x in last.sectors}
    assert sum(size * last.energies[x].shape[-1] for x, size in sizes.items()) == 2**9
    assert sizes == {x: last.quantum_numbers[x]["dimension"] for x in last.sectors}


def test_auto_loses_no_variable():
    kondo, hund = xnrg.kondo(0.3, channels=2), xnrg.hund(-0.3, 0.4, 0.0, 0.2)
    assert "level_isospin_f2" in xnrg.solve(kondo, N=0)
    assert "level_orbital" in xnrg.solve(hund, N=0)
    for model, group in ((kondo, "SU(2) × Sp(4)"), (hund, "U(1) × SU(4)")):
        asked = {"N": 1, "keep": 50, "T": 1, "wrt": "B", "all_derivatives": False}
        run, plain = (xnrg.thermal(model, symmetry=x, **asked) for x in ("auto", "charge+spin"))
        assert run.symmetry_group == group and set(run) == set(plain)
        same(numbers(run), numbers(plain))


def test_grids_stores_and_files(tmp_path):
    model = SU3.replace(eps=[-0.3, 0.1], U=[0.4, np.inf])
    asked = {"T": 0.3, "keep": 30, "wrt": "crystal_field", "order": 2, "observe": "n1"}
    run = xnrg.thermal(model, store=tmp_path / "store", **asked)
    assert run.symmetry_group == "U(1) × SU(3)"
    same(numbers(run), numbers(xnrg.thermal(model, symmetry="channel_charge", **asked)), 1e-8)
    assert run.identical(xnrg.thermal(model, store=tmp_path / "store", **asked))
    xnrg.save(levels := xnrg.solve(SU3, keep=30), tmp_path / "run.nc")
    again = xnrg.rerun(xnrg.load(tmp_path / "run.nc"))
    assert again.identical(levels) and "level_dynkin_2" in again


@pytest.mark.slow
def test_processes_and_single_precision():
    model, asked = SU4.replace(eps=[-0.3, 0.1]), {"T": 0.3, "keep": 100, "wrt": "U", "omega": [0.2]}
    want = numbers(xnrg.green(model, **asked))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        same(xnrg.green(model, executor=pool, **asked), want)
    same(xnrg.green(model, precision="single", **asked), want, 1e-4)


def test_a_group_can_be_named():
    assert xnrg.solve(SU4, N=0, symmetry="spin_orbital").symmetry_group == "SU(4)"
    with pytest.raises(ValueError, match="no symplectic symmetry"):
        xnrg.solve(SU4, symmetry="symplectic")
    with pytest.raises(ValueError, match="spin_orbital holds spin already"):
        xnrg.solve(SU4, symmetry="spin+spin_orbital")


def test_what_is_too_large_is_refused_with_a_subgroup():
    with pytest.raises(ValueError, match=r"is Sp\(10\).*symmetry='channel_isospin\+spin'"):
        xnrg.solve(xnrg.kondo(0.3, channels=5), symmetry="full")
    with pytest.raises(ValueError, match=r"the limit is 5000\. Name a subgroup"):
        Representation(unitary(6), (2, 1, 1, 1, 2))


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: xnrg.su_anderson(0, 1, 0.1, flavours=2), "flavours must be .* 3"),
        (lambda: xnrg.su_anderson(0, 1, 0.1, flavours=8), "flavours must be at most 7"),
        (lambda: xnrg.su_anderson(0, 1, 0.1, flavours=3, B=0.1), "no spin for B"),
        (lambda: xnrg.coqblin_schrieffer(0.1, 4, electrons=4), "fewer than the 4 flavours"),
    ],
)
def test_bad_built_ins(call, match):
    with pytest.raises(ValueError, match=match):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(("flavours", "eps"), [(3, -0.012), (4, -0.0135), (6, -0.04)])
def test_friedels_sum_rule(flavours, eps):
    model = xnrg.su_anderson(eps, U=0.03, Gamma=0.003, flavours=flavours)
    Lambda, keep = {3: (4, 2000), 4: (4, 8000), 6: (9, 50_000)}[flavours]
    asked = {"T": 1e-7, "T_min": 1e-7, "Lambda": Lambda, "z": [0.5, 1], "keep": keep}
    run = xnrg.green(model, omega=[0.0], observe="n", **asked)
    want = np.sin(np.pi * run.expectation.item() / flavours) ** 2
    assert run.symmetry_group == f"U(1) × SU({flavours})"
    assert run.conductance.item() * (1 + flavours % 2) == pytest.approx(want, rel=0.02)
    assert np.pi * 0.003 * run.A[0].item() == pytest.approx(want, rel=0.02)


@pytest.mark.slow
def test_a_moment_has_n_states_and_is_then_screened():
    """At T = 0 the T-matrix has the phase shift π/N."""
    model, mesh = xnrg.coqblin_schrieffer([1e-4, 0.15], 3), {"Lambda": 4, "z": [0.5, 1]}
    run = xnrg.thermal(model, T=1e-6, keep=4000, T_min=1e-8, **mesh)
    close(run.entropy_imp.mean("z"), [np.log(3), 0], 5e-3)
    run = xnrg.green(model.replace(J=0.15), T=1e-7, T_min=1e-7, keep=4000, omega=[1e-6], **mesh)
    assert "Sigma" not in run
    assert -np.pi * 0.5 * run.t_matrix.imag.item() == pytest.approx(0.75, rel=0.03)


@pytest.mark.slow
def test_four_channel_kondo_has_the_entropy_ln_sqrt_3():
    mesh = {"Lambda": 9, "z": [0.25, 0.5, 0.75, 1], "N": 10}
    run = xnrg.thermal(xnrg.kondo(J=0.5, channels=4), T=1e-3, keep=32_000, **mesh)
    assert run.symmetry_group == "SU(2) × Sp(8)"
    assert run.entropy_imp.mean().item() == pytest.approx(np.log(3) / 2, rel=0.03)


@pytest.mark.slow
def test_transport_keeps_the_group():
    """The charge of one lead is a probe that breaks it."""
    model = written_out("cab", [1, 1, 1], "LR", spinful=False)
    asked = {"between": ("L0", "R0"), "keep": 40, "interleave": False}
    run, plain = (xnrg.transport(model, 0.4, symmetry=x, **asked) for x in ("auto", "charge"))
    assert run.symmetry_group == "U(1) × SU(3)" and run.conductance > 1e-3
    same(numbers(run), numbers(plain))


@pytest.mark.slow
def test_dmft_keeps_the_group():
    asked = {"U": 2.0, "J": 0.4, "bands": 3, "interaction": "hund", "filling": 2, "T": 0.3}
    asked |= {"keep": 300, "z": [1.0], "max_iterations": 1}
    with pytest.warns(xnrg.NumericalWarning):
        run = xnrg.dmft.solve(**asked)
        plain = xnrg.dmft.solve(symmetry="charge+spin+orbital", **asked)
    assert not json.loads(run.options).get("interleave")
    close(run.Sigma, plain.Sigma, 1e-6)
