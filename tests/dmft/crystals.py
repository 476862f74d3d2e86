"""Lattices and local models for the tests, and plain sums over k that share no code with xnrg."""

import numpy as np
from scipy.special import expit

import xnrg
from xnrg.dmft import Lattice

c, f, S = xnrg.Orbital("c"), xnrg.Orbital("f"), xnrg.Spin("S")
KONDO = xnrg.Model(J=(0.4, xnrg.exchange(S, c)))
ANDERSON = xnrg.Model(eps=(-0.4, f.n), U=(1.0, f.n_up * f.n_down), V=(0.3, xnrg.hopping(c, f)))
SQUARE = Lattice.square(0.25, -0.05)
# With no truncation, and a chain of three sites.
SHORT = {"T": 0.3, "Lambda": 6.0, "z": 1.0, "N": 2, "keep": 5000}


def two_orbitals(levels=(2.3, 2.7), mixing=0.1, between=0.06):
    H = {(0, 0): np.array([[levels[0], mixing], [np.conj(mixing), levels[1]]])}
    for R, sign in (((1, 0), 1), ((-1, 0), 1), ((0, 1), -1), ((0, -1), -1)):
        H[R] = np.array([[-0.25, sign * between], [sign * between, -0.15]])
    return H


def honeycomb(t=0.3, mass=0.0):
    there = np.array([[0, -t], [0, 0]])
    H = {(0, 0): there + there.T + np.diag([mass, -mass])}
    return H | {(-1, 0): there, (1, 0): there.T, (0, -1): there, (0, 1): there.T}


def on_mesh(H, side=200, factor=lambda R: 1):
    """H(k) of a plane lattice. With a `factor` of iR it is a velocity."""
    axis = 2 * np.pi * (np.arange(side) + 0.5) / side
    kx, ky = (x.ravel()[:, None, None] for x in np.meshgrid(axis, axis))
    each = [factor(R) * h * np.exp(1j * (kx * R[0] + ky * R[1])) for R, h in H.items()]
    return np.sum(each, axis=0)


def free_thermodynamics(H, mu, T):
    """For a cell: the density matrix of one spin, the energy, the entropy and the specific heat."""
    energies, vectors = np.linalg.eigh(on_mesh(H))
    x, count = (energies - mu) / T, len(energies)
    filled = expit(-x)
    density = np.einsum("kan,kn,kbn->ab", vectors, filled, vectors.conj()) / count
    parts = energies * filled, np.logaddexp(0, -x) + x * filled, x**2 * filled * expit(x)
    return density, *(2 * part.sum() / count for part in parts)
