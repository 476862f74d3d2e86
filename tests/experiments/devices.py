"""Devices for the tests, and their conductance without interactions."""

import numpy as np

import xnrg

X = np.linspace(-30, 30, 2001)
BELL = 1 / (4 * np.cosh(X / 2) ** 2)


def dot(eps, U, VL, VR, bath=None, **more):
    d, (L, R) = xnrg.Orbital("d"), (xnrg.Channel(x, bath or xnrg.FlatBand()) for x in "LR")
    hops = {"VL": (VL, xnrg.hopping(d, L)), "VR": (VR, xnrg.hopping(d, R))}
    terms = {name: (value, operator(d, L, R)) for name, (value, operator) in more.items()}
    return xnrg.Model(eps=(eps, d.n), U=(U, d.n_up * d.n_down), **hops, **terms)


def spinless(h, hoppings, U=0.0):
    """Orbitals with the Hamiltonian h, and for each lead's name its hoppings to them."""
    ds = [xnrg.Orbital(f"d{i}", spinful=False) for i in range(len(h))]
    inner = sum(h[i][j] * ds[i].c.dag * ds[j].c for i, j in np.ndindex(len(h), len(h)))
    terms = {"h": (1.0, inner), "gate": (0.0, sum(d.n for d in ds)), "U": (U, ds[0].n * ds[-1].n)}
    for name, own in hoppings.items():
        f = xnrg.Channel(name, spinful=False)
        half = sum(v * d.c.dag * f.c for v, d in zip(own, ds, strict=True))
        terms[f"V{name}"] = 1.0, half + half.dag
    return xnrg.Model(terms)


def transmission(h, hoppings, omega, bath=None):
    """[omega, source, drain], for one spin."""
    v, g = np.array([*hoppings.values()]).T, (bath or xnrg.FlatBand()).green(omega)[:, None, None]
    G = np.linalg.inv(omega[:, None, None] * np.eye(len(h)) - np.array(h) - g * (v @ v.conj().T))
    return (2 * g.imag) ** 2 * np.abs(v.conj().T @ G @ v).mT ** 2


def landauer(h, hoppings, T, power=0, bath=None):
    """In units of 2e²/h, for one spin."""
    weights = (BELL * X**power)[:, None, None]
    return np.trapezoid(weights * transmission(h, hoppings, T * X, bath), X, axis=0) / 2
