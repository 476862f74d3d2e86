import numpy as np
from triqs.gf import MeshReFreq, SemiCircular
from triqs.operators import c, c_dag, n

from xnrg.triqs import Solver

SPINS = [("up", 1), ("dn", 1)]
MESH = MeshReFreq(-6.0, 6.0, 1201)
OMEGA = np.linspace(-6, 6, 1201)
N, DOUBLE = n("up", 0) + n("dn", 0), n("up", 0) * n("dn", 0)
QUICK = {"Lambda": 4.0, "z": [0.5, 1.0], "keep": 300}


def semicircle(z, centre=0.0, D=1.0):
    """Its retarded Green's function."""
    z = z - centre + 0j
    return 2 / (z + np.sqrt(z - D) * np.sqrt(z + D))


def solver(gf_struct=SPINS, beta=20.0, weight=0.25, mesh=MESH, D=1.0):
    S = Solver(beta, gf_struct, n_iw=200, mesh=mesh)
    for _, g in S.Delta_w:
        for i in range(g.target_shape[0]):
            g[i, i] << weight * SemiCircular(D)
    return S


def matsubara(S):
    return np.array([complex(x) for x in S.G_iw.mesh])


def bilinear(block, matrix):
    return sum(x.item() * c_dag(block, a) * c(block, b) for (a, b), x in np.ndenumerate(matrix))


def unitary(size, seed):
    real, imag = np.random.default_rng(seed).normal(size=(2, size, size))
    return np.linalg.qr(real + 1j * imag)[0]
