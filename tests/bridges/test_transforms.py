"""Every transform of PyTorch and JAX gives the right number, or a refusal of xnrg's own."""

import numpy as np
import pytest

import xnrg

OPTIONS = {"T": 0.5, "N": 2, "keep": 64}
MODEL = xnrg.anderson(-0.1, 0.3, 0.1)
OMEGA = np.linspace(-1, 1, 8)
TABLED = xnrg.anderson(-0.1, 0.3, bath=xnrg.Hybridization(OMEGA, np.full(8, 0.05)))
d, f = xnrg.Orbital("d"), xnrg.Channel("f")
MANY = xnrg.Model(
    {f"e{i}": (-0.01 * i, d.n if i % 2 else d.n_up * d.n_down) for i in range(6)},
    V=(0.1, xnrg.hopping(d, f)),
)
# With few names a gradient goes by forward AD, and with many by reverse mode.
SECOND = {"forward": (MODEL, ["eps", "U"]), "reverse": (MANY, list(MANY.couplings))}
FIRST = {"forward": (MODEL, ["eps", "U"]), "reverse": (TABLED, ["table"])}


def point(model, wrt):
    return np.full(8, 0.05) if wrt == ["table"] else np.array([model.couplings[x] for x in wrt])


def hessian_of(model, wrt):
    run = xnrg.thermal(model, wrt=wrt, order=2, method="forward_ad", **OPTIONS)
    return run.d2_free_energy.values


def jacobian_of(model, wrt):
    return xnrg.green(model, wrt=wrt, matsubara=1, omega=[], **OPTIONS).d_G_matsubara.values


def torch_second(torch):
    func, functional = torch.func, torch.autograd.functional
    unit = lambda x: torch.eye(len(x), dtype=x.dtype)  # noqa: E731
    modes = {"fwd": func.jacfwd, "rev": func.jacrev}
    return {
        **{
            f"{a} of {b}": lambda F, x, a=a, b=b: modes[a](modes[b](F))(x)
            for a in modes
            for b in modes
        },
        "hessian": functional.hessian,
        "vectorized": lambda F, x: functional.hessian(F, x, vectorize=True),
        "forward outside": lambda F, x: functional.hessian(
            F, x, vectorize=True, outer_jacobian_strategy="forward-mode"
        ),
        "hvp": lambda F, x: torch.stack([functional.hvp(F, x, v)[1] for v in unit(x)]),
    }


@pytest.mark.parametrize("way", SECOND)
def test_second_derivatives_in_torch(way):
    torch, (model, wrt) = pytest.importorskip("torch"), SECOND[way]
    F, x = xnrg.torch.free_energy(model, wrt=wrt, **OPTIONS), torch.tensor(point(model, wrt))
    for name, transform in torch_second(torch).items():
        np.testing.assert_allclose(
            transform(F, x).detach(), hessian_of(model, wrt), 1e-7, 1e-10, err_msg=name
        )
    with pytest.raises(NotImplementedError, match="xnrg"):
        torch.func.jacfwd(torch.func.jacfwd(torch.func.jacfwd(F)))(x)


@pytest.mark.parametrize("way", FIRST)
def test_first_derivatives_in_torch(way):
    torch, (model, wrt) = pytest.importorskip("torch"), FIRST[way]
    G = xnrg.torch.green_matsubara(model, wrt=wrt, matsubara=1, **OPTIONS)
    x, want = torch.tensor(point(model, wrt)), jacobian_of(model, wrt).imag
    func, functional = torch.func, torch.autograd.functional

    def g(x):
        return G(x).imag

    for got in (
        func.jacfwd(g)(x),
        func.jacrev(g)(x),
        functional.jacobian(g, x, vectorize=True),
        functional.jacobian(g, x, vectorize=True, strategy="forward-mode"),
        functional.jacobian(torch.compile(lambda x: 2 * g(x), backend="eager"), x) / 2,
    ):
        np.testing.assert_allclose(got, want, 1e-6)
    np.testing.assert_allclose(functional.jvp(g, x, x)[1], want @ x.numpy(), 1e-6)
    for transform in torch_second(torch).values():
        with pytest.raises(NotImplementedError, match="xnrg"):
            transform(lambda x: g(x).sum(), x)


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    return jax


def jax_second(jax):
    modes = jax.jacfwd, jax.jacrev

    def by_rows(F):  # which takes reverse mode without a vmap
        return lambda x: np.array(
            [jax.grad(lambda x, i=i: jax.grad(F)(x)[i])(x) for i in range(len(x))]
        )

    pairs = [lambda F, a=a, b=b: a(b(F)) for a in modes for b in modes]
    return [*pairs, by_rows, lambda F: jax.jit(jax.hessian(jax.checkpoint(F)))]


@pytest.mark.slow
@pytest.mark.parametrize("way", SECOND)
def test_second_derivatives_in_jax(jax, way):
    model, wrt = SECOND[way]
    F, x = xnrg.jax.free_energy(model, wrt=wrt, **OPTIONS), point(model, wrt)
    for transform in jax_second(jax):
        np.testing.assert_allclose(transform(F)(x), hessian_of(model, wrt), 1e-7, 1e-10)
    with pytest.raises(NotImplementedError, match="xnrg"):
        jax.jacfwd(jax.hessian(F))(x)


@pytest.mark.slow
@pytest.mark.parametrize("way", FIRST)
def test_first_derivatives_in_jax(jax, way):
    model, wrt = FIRST[way]
    G = xnrg.jax.green_matsubara(model, wrt=wrt, matsubara=1, **OPTIONS)
    x, want = point(model, wrt), jacobian_of(model, wrt).imag

    def g(x):
        return G(x).imag

    for transform in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(transform(g))(x), want, 1e-6)
    _, linear = jax.linearize(g, x)
    np.testing.assert_allclose(linear(x), want @ x, 1e-6)
    np.testing.assert_allclose(
        jax.linear_transpose(linear, x)(np.ones((2, 1)))[0], want.sum((0, 1)), 1e-6
    )
    for transform in jax_second(jax):
        with pytest.raises(NotImplementedError, match="xnrg"):
            transform(lambda x: g(x).sum())(x)


def test_only_the_hopping_follows_a_table():
    torch, table = pytest.importorskip("torch"), TABLED.sites["f"].bath
    model, options = TABLED.replace(U=table.fixed_V), OPTIONS | {"observe": "n"}
    n = xnrg.torch.expectation(model, wrt="table", **options)
    doubled = xnrg.anderson(-0.1, table.fixed_V, bath=xnrg.Hybridization(OMEGA, np.full(8, 0.1)))
    want = xnrg.thermal(doubled, **options).expectation
    np.testing.assert_allclose(n(torch.full((8,), 0.1, dtype=torch.float64)), want, 1e-12)
    for other, wrt in ((model, ["table", "V"]), (model.replace(V=0.3), "table")):
        with pytest.raises(ValueError, match="wrt names table"):
            xnrg.torch.expectation(other, wrt=wrt, **options)
