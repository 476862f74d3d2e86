"""NRG Ljubljana 2026.09 (R. Žitko) on superconducting and matrix chains.

A few of its figures are quoted here. Its whole results are compared where their file is there.
"""

import json

import numpy as np
import pytest
from helpers import ROOT, close

import xnrg

FILE = ROOT.parent / "shared/reference/wider_baths.json"
CASES = json.loads(FILE.read_text("utf-8")) if FILE.exists() else {}


def dot(d, U, delta):
    return 1.0, delta * d.n + U / 2 * (d.n - 1) ** 2


def hermitian_part(operator):
    return (operator + operator.dag) / 2


def one_dot(p, f, V, B=0.0):
    d = xnrg.Orbital("d")
    model = xnrg.Model(dot=dot(d, p["U"], p["delta"]), V=(V, xnrg.hopping(d, f)), B=(B, d.Sz))
    pair = hermitian_part(d.up.dag * d.down.dag)
    return model, {"n_d": d.n, "pair_d": pair, "SZd": d.Sz, "SXd": d.Sx, "SZf0": f.Sz}


def hopping_for(Gamma):
    return np.sqrt(2 * Gamma / np.pi)


def shiba(p, chain):
    return one_dot(p, xnrg.Channel("f", xnrg.Superconductor(p["gap"])), hopping_for(p["Gamma"]))


def josephson(p, chain):
    d = xnrg.Orbital("d")
    one, two = (xnrg.Channel(f"f{i}", xnrg.Superconductor(p[f"gap{i}"])) for i in (1, 2))
    model = xnrg.Model(
        dot=dot(d, p["U"], p["delta"]),
        V1=(hopping_for(p["Gamma1"]), xnrg.hopping(one, d, p["phi"] / 2)),
        V2=(hopping_for(p["Gamma2"]), xnrg.hopping(two, d)),
    )
    pair = d.up.dag * d.down.dag
    parts = {"Ix_d": hermitian_part(pair), "Iy_d": hermitian_part(-1j * pair)}
    return model, parts | {"q_d^2": (d.n - 1) ** 2}


def anomalous(p, chain):
    xi, zeta, delta, kappa = (chain[k].reshape(-1, 1, 1) for k in ("xi", "zeta", "delta", "kappa"))
    f = xnrg.Channel("f", xnrg.MatrixChain(xi[:1], zeta, pairing=delta, pair_hopping=kappa[:1]))
    return xnrg.Model(e=(0.0, f.n)), {"n_f": f.n, "pair_f": hermitian_part(f.up.dag * f.down.dag)}


def polarized(p, chain):
    return one_dot(p, xnrg.Channel("f", xnrg.Zeeman(p["h"])), hopping_for(p["Gamma"]), p["B"])


def matrices(*entries):
    return np.transpose(entries).reshape(-1, 2, 2)


def rungs(p, chain):
    (x0, x1), (z0, z1), (r0, r1), (rung, _) = (chain[k] for k in ("xi", "zeta", "xiR", "zetaR"))
    bath = xnrg.MatrixChain(matrices(x0, r0, r1, x1)[:-1], matrices(z0, rung, rung, z1))
    d, a = xnrg.Orbital("d"), xnrg.Orbital("a")
    model = xnrg.Model(
        d=dot(d, p["U_d"], p["delta_d"]),
        a=dot(a, p["U_a"], p["delta_a"]),
        Vd=(p["V_d"], xnrg.hopping(d, xnrg.Channel("f0", bath[0]))),
        Va=(p["V_a"], xnrg.hopping(a, xnrg.Channel("f1", bath[1]))),
    )
    return model, {"n_d": d.n, "n_a": a.n, "hop_da": xnrg.hopping(d, a)}


def mixing(p, chain):
    (uu, dd, ud, du), (zu, zd, _, flip) = chain["xi"], chain["zeta"]
    hoppings, energies = matrices(uu, ud, du, dd)[:-1], matrices(zu, flip, flip, zd)
    f = xnrg.Channel("f", xnrg.MatrixChain(hoppings, energies, indices="spin"))
    return one_dot(p, f, p["V"], p["B"])


BUILDERS = {"shiba_state": shiba, "josephson_phase": josephson, "anomalous_hopping": anomalous}
BUILDERS |= {"polarized": polarized, "rungs": rungs, "mixing": mixing}


def kept_states(model, options, kept, unit):
    """The peer counts multiplets, so its cut is found iteration by iteration."""
    counts, last = [10**6], options["N"]
    for N in range(1, last):
        *_, shell = xnrg.shells(model, **options | {"N": N, "keep": [*counts, 10**6]})
        energy = np.concatenate([shell.energies[s][0] for s in shell.sectors]) / shell.scale / unit
        dims = np.concatenate([[shell.multiplicity[s]] * shell.count[s][0] for s in shell.sectors])
        order = np.argsort(energy)
        count = np.count_nonzero(energy <= float(kept.get("keepenergy", np.inf))) + 1
        count = min(max(count, int(kept.get("keepmin", 0))), int(kept["keep"]))
        counts.append(int(dims[order][:count].sum()))
    return [*counts, counts[-1]][: last + 1]


def averages_over_kept(shell, T):
    weights = {
        s: shell.multiplicity[s] * np.exp(-shell.energies[s][0, : shell.kept[s][0]] / T)
        for s in shell.sectors
    }
    total = sum(w.sum() for w in weights.values())
    return {
        name: sum(w @ np.diag(blocks[s][0]).real[: len(w)] for s, w in weights.items()) / total
        for name, blocks in shell.operators.items()
    }


def test_the_peers_shiba_state():
    """Its test legacy_spsu24, which keeps other states."""
    model, observe = shiba({"U": 1, "delta": 0.1, "Gamma": 0.06, "gap": 0.001}, None)
    run = xnrg.solve(model, Lambda=4, N=16, keep=600, observe=observe).isel(N=-1)
    np.testing.assert_allclose(run.subgap_levels[2], 2.1533693e-4, rtol=5e-3)
    averages = run.expectation.sel(observable=["n_d", "pair_d"])
    np.testing.assert_allclose(averages, [0.9805828101, 4.061157112e-4], rtol=5e-3)


def test_the_peers_band_in_a_field():
    """Its test test77_QSZ_polarized3, with the same states."""
    model, _ = polarized({"U": 1, "delta": 0.1, "Gamma": 0.1, "B": 0.1, "h": 0.1}, None)
    options = {"Lambda": 2, "N": 10, "keep": 100, "cut_gap": 1e-9, "beta_bar": 2 * np.log(2)}
    run = xnrg.solve(model, **options).isel(N=-1)
    close(run.entropy, 4.399323291, 1e-6)
    close(run.levels[1:4] * run.scale, [3.48229892e-4, 1.328984337e-3, 1.408590887e-3], 1e-8)


@pytest.mark.slow
@pytest.mark.skipif(not CASES, reason="the peer's results are not here")
@pytest.mark.parametrize("name", CASES)
def test_the_peer(name):
    case = CASES[name]
    chain = {key: np.array(values) for key, values in case["chain"].items()}
    model, observe = (BUILDERS.get(name) or BUILDERS[case["feature"]])(case["parameters"], chain)
    Lambda, kept = case["mesh"]["Lambda"], case["kept"]
    unit = case["iterations"][1]["T"]  # the peer's ω_N over ours, and its T_N too
    options = {"Lambda": Lambda, "N": case["mesh"]["N"]}
    options["cut_gap"] = max(float(kept.get("safeguard", 0)), 1e-9) * unit
    keep = int(kept["keep"])
    if kept["symtype"] == "SPSU2":
        keep = kept_states(model, options, kept, unit)
    run = xnrg.solve(model, **options, keep=keep, beta_bar=1 / unit, observe=observe, levels=12)
    shells = xnrg.shells(model, **options, keep=keep, observe=observe)
    of_kept = [averages_over_kept(shell, unit * shell.scale) for shell in shells]
    for row in case["iterations"]:
        N, want, got = row["N"], row.get("ed", row["peer"]), run.sel(N=row["N"])
        tolerance = 1e-3 if row["peer_cut_before"] else 1e-8
        levels = np.array(want["levels"]) / float(got.scale)
        close(got.levels[: len(levels)], levels, tolerance)
        close(got.entropy, want["entropy"], tolerance)
        over_kept = row["peer_averages_over_kept"] and "ed" not in row
        for key, value in want["averages"].items():
            mean = got.expectation.sel(observable=key)
            close(of_kept[N][key] if over_kept else mean, value, tolerance)
        if "ground_energy" in want:  # its chain counts each n from 1/2
            constant = chain["zeta"][:2, : N + 1].sum() / (
                1 if case["feature"] in ("gap", "rungs") else 2
            )
            close(got.ground_energy - constant, want["ground_energy"], tolerance)
