"""JAX and PyTorch differentiate by our derivatives. The runs are truncated."""

import numpy as np
import pytest
from helpers import close

import xnrg
from xnrg._observables import correlators

MODEL = xnrg.anderson(-0.1, 0.3, Gamma=0.04, B=0.01)
OPTIONS = {"wrt": ["eps", "Gamma"], "T": 0.1, "N": 5, "keep": 40}
THETA = np.array([-0.12, 0.05])
KINDS = {
    "free_energy": {},
    "expectation": {"observe": ["n", "Sz"]},
    "green_matsubara": {"matsubara": 3, "z": [0.5, 1]},
}


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax", reason="JAX is not installed")
    jax.config.update("jax_enable_x64", True)
    return jax


@pytest.mark.parametrize("kind", KINDS)
def test_jax(jax, kind):
    from jax.test_util import check_grads

    f = getattr(xnrg.jax, kind)(MODEL, **OPTIONS, **KINDS[kind])
    check_grads(f, (THETA,), order=1 + (kind == "free_energy"), eps=1e-6, atol=1e-6, rtol=1e-6)
    points = np.array([THETA, 1.1 * THETA, 0.7 * THETA])
    for g in (f, jax.jacfwd(f)):
        close(jax.jit(jax.vmap(g))(points), [g(point) for point in points])


def test_jax_hessian_and_reparametrization(jax):
    f = xnrg.jax.free_energy(MODEL, **OPTIONS)
    run = xnrg.thermal(
        MODEL.replace(eps=THETA[0], Gamma=THETA[1]), order=2, method="forward_ad", **OPTIONS
    )
    close(f(THETA), run.free_energy)
    close(jax.jit(jax.hessian(f))(THETA), run.d2_free_energy)
    close(
        jax.grad(lambda x: f([THETA[0], jax.numpy.exp(x)]))(np.log(THETA[1])),
        THETA[1] * run.d_free_energy[1],
    )
    with pytest.raises(ValueError, match="eps, Gamma"):
        f([1.0])
    with pytest.raises(NotImplementedError, match="up to order 2"):
        jax.jacfwd(jax.hessian(f))(THETA)


@pytest.mark.parametrize("kind", KINDS)
def test_torch(kind):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    f = getattr(xnrg.torch, kind)(MODEL, **OPTIONS, **KINDS[kind])
    theta = torch.tensor(np.array([THETA, 1.1 * THETA]), requires_grad=True)
    assert torch.autograd.gradcheck(f, theta, atol=1e-7, rtol=1e-6)
    assert kind != "free_energy" or torch.autograd.gradgradcheck(f, theta, atol=1e-6, rtol=1e-6)
    with pytest.raises(TypeError, match="float64"):
        f(theta.float())


@pytest.mark.parametrize("kind", KINDS)
def test_torch_func(kind):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    f = getattr(xnrg.torch, kind)(MODEL, **OPTIONS, **KINDS[kind])
    points = torch.tensor(np.array([THETA, 1.1 * THETA, 0.7 * THETA]))

    def loss(theta):
        return (f(theta).abs() ** 2).sum()

    gradients = [torch.autograd.functional.jacobian(loss, theta) for theta in points]
    close(torch.vmap(f, in_dims=1)(points.T), f(points))
    close(torch.vmap(torch.func.grad(loss))(points), torch.stack(gradients))
    close(torch.func.jacfwd(loss)(points[0]), gradients[0])
    if kind == "free_energy":
        run = xnrg.thermal(
            MODEL.replace(eps=THETA[0], Gamma=THETA[1]), order=2, method="forward_ad", **OPTIONS
        )
        close(torch.func.hessian(f)(points[0]), run.d2_free_energy)
        close(torch.vmap(torch.func.hessian(f))(points)[0], run.d2_free_energy)


MESH = np.linspace(-1, 1, 6)
TABLED = xnrg.anderson(-0.1, 0.3, bath=xnrg.Hybridization(MESH, np.full(6, 0.05)))
WITH_TABLE = {"wrt": ["table", "U"], "T": 0.1, "N": 4, "keep": 30}
MANY = np.append(0.05 + 0.02 * MESH, 0.25)
SPECTRA = {"spectrum": {"omega": [0.1, 0.3]}, "self_energy": {"matsubara": 2}, "conductance": {}}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPECTRA)
def test_jax_goes_backward_through_a_bath(jax, kind, monkeypatch):
    f = getattr(xnrg.jax, kind)(TABLED, **WITH_TABLE, **SPECTRA[kind])

    def loss(theta):
        return abs(f(theta) - 0.1j).sum()

    want = jax.jacfwd(loss)(MANY)
    close(want @ MANY, (loss(MANY * (1 + 1e-6)) - loss(MANY * (1 - 1e-6))) / 2e-6, 1e-6)
    monkeypatch.setattr(correlators, "Tangents", without_sources(correlators.Tangents))
    close(jax.jit(jax.grad(loss))(MANY), want, 1e-7)
    close(jax.vmap(jax.grad(loss))(np.array([MANY * 1.1, MANY]))[1], want, 1e-7)


def without_sources(kind):
    def checked(batch, sources, all_parts):
        assert not sources.active
        return kind(batch, sources, all_parts)

    return checked


def test_torch_goes_backward_through_a_bath(monkeypatch):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    f = xnrg.torch.self_energy(TABLED, **WITH_TABLE, omega=[0.1])
    theta = torch.tensor(MANY, requires_grad=True)

    def loss(theta):
        return (f(theta) - 0.1j).abs().sum()

    want = torch.func.jacfwd(loss)(theta.detach())
    close(torch.func.jacrev(loss)(theta.detach()), want, 1e-7)
    monkeypatch.setattr(correlators, "Tangents", without_sources(correlators.Tangents))
    loss(theta).backward()
    close(theta.grad, want, 1e-7)


@pytest.mark.slow
def test_hessians_in_many_couplings_still_work(jax):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    model = xnrg.double_dot(-0.1, 0.3, 0.1, t=0.05, J=0.02, U12=0.1, detuning=0.01)
    options = {"wrt": ["eps", "U", "V", "t", "J", "U12", "detuning"], "T": 1.0, "N": 0}
    theta = np.array([model.couplings[name] for name in options["wrt"]])
    want = xnrg.thermal(model, order=2, **options).d2_free_energy
    f, g = (module.free_energy(model, **options) for module in (xnrg.jax, xnrg.torch))
    for hessian in (jax.hessian(f), jax.jacrev(jax.grad(f)), jax.jacfwd(jax.jacfwd(f))):
        close(hessian(theta), want)
    close(torch.func.hessian(g)(torch.tensor(theta)), want)
    close(torch.autograd.functional.hessian(g, torch.tensor(theta)), want)
