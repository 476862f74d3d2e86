"""Built-in models. They use the public algebra only, so they also serve as examples."""

from .. import _checks
from .._baths.bands import Bath, FlatBand
from .._baths.matrix import MatrixChain
from .._baths.matrix_table import MatrixHybridization
from .._types import Numbers
from .algebra import Operator
from .model import Model
from .sites import Boson, Channel, Orbital, Spin, exchange, hopping
from .terms import TermLike, hybridize, local_spins

_FLAT = FlatBand()


def _observables(d: Orbital) -> dict[str, Operator]:
    double = d.n_up * d.n_down
    return {"n": d.n, "n_up": d.n_up, "n_down": d.n_down, "double_occupancy": double, "Sz": d.Sz}


def anderson(
    eps: Numbers,
    U: Numbers,
    V: Numbers | None = None,
    *,
    Gamma: Numbers | None = None,
    B: Numbers = 0.0,
    bath: Bath = _FLAT,
) -> Model:
    """H = eps n + U n↑n↓ + B S_z + V Σ_σ (d†_σ f_σ + h.c.) + chain.

    The impurity is that of the paper's Eq. (22).

    Parameters
    ----------
    eps, U
        The level and the interaction. `U=numpy.inf` forbids double occupation.
    V, Gamma
        The hopping to the bath, or the width Γ that it gives. Give one; a table needs neither.
    B
        A field on the impurity.
    bath
        The bath of each channel.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> xnrg.anderson(eps=-0.15, U=0.3, V=0.1).couplings
    {'eps': -0.15, 'U': 0.3, 'V': 0.1, 'B': 0.0}
    """
    d, f = Orbital("d"), Channel("f", bath)
    return Model(
        eps=(eps, d.n),
        U=(U, d.n_up * d.n_down),
        **hybridize(d, f, V, Gamma),
        B=(B, d.Sz),
        observables=_observables(d),
    )


def kondo(
    J: Numbers,
    B: Numbers = 0.0,
    spin: float = 0.5,
    channels: int = 1,
    bath: Bath = _FLAT,
    *,
    anisotropy: Numbers | None = None,
    asymmetry: Numbers | None = None,
) -> Model:
    """H = J Σ_c S·s_c + B S_z + chains.

    Parameters
    ----------
    J
        The exchange, which is antiferromagnetic if positive.
    spin, channels
        The size of the spin, and up to 6 channels.
    B
        A field on the impurity.
    bath
        The bath of each channel, or one matrix over them all. A `MatrixHybridization` is the
        density of states at the spin, scaled so that its diagonal has the weight 1 on average.
    anisotropy
        Adds a coupling to Σ_c S_z s_cz, so that J_z = J + anisotropy.
    asymmetry
        Adds a coupling to S·(s_1 - s_2).

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> list(xnrg.kondo(J=0.2, channels=2).sites)
    ['S', 'f1', 'f2']
    """
    count = _checks.integer("channels", channels, least=1)
    if count > 6 or (count < 2 and asymmetry is not None):
        raise ValueError("channels must be at most 6, and at least 2 for an asymmetry")
    S = Spin("S", spin)
    names = [f"f{c + 1}" if count > 1 else "f" for c in range(count)]
    if isinstance(bath, MatrixHybridization):
        if (size := bath.Gamma.shape[1] // (1 if bath.indices == "channel" else 2)) != count:
            raise ValueError(f"{bath!r} needs channels={size}")
        spins = local_spins(bath, names)
        along_z = [S.Sz * sz for sz, _ in spins]
        exchanges = [S.Sz * sz + (S.Sm * plus + S.Sp * plus.dag) / 2 for sz, plus in spins]
    else:
        baths = [bath] * count
        if isinstance(bath, MatrixChain) and bath.channels == count:
            baths = [bath[c] for c in range(count)]
        fs = list(map(Channel, names, baths))
        along_z, exchanges = [S.Sz * f.Sz for f in fs], [exchange(S, f) for f in fs]
    terms: dict[str, TermLike] = {"J": (J, sum(exchanges, Operator())), "B": (B, S.Sz)}
    if anisotropy is not None:
        terms["anisotropy"] = anisotropy, sum(along_z, Operator())
    if asymmetry is not None:
        terms["asymmetry"] = asymmetry, exchanges[0] - exchanges[1]
    return Model(terms, observables={"Sz": S.Sz})


def double_dot(
    eps: Numbers,
    U: Numbers,
    V: Numbers | None = None,
    *,
    Gamma: Numbers | None = None,
    t: Numbers = 0.0,
    J: Numbers = 0.0,
    U12: Numbers = 0.0,
    detuning: Numbers = 0.0,
    B: Numbers = 0.0,
    bath: Bath = _FLAT,
) -> Model:
    """Two Anderson impurities, each with its own channel.

    Parameters
    ----------
    eps, U
        The level and the interaction of each.
    V, Gamma
        The hopping to the bath, or the width Γ that it gives. Give one; a table needs neither.
    t, J, U12, detuning
        Between them: t Σ_σ (d1†_σ d2_σ + h.c.) + J S1·S2 + U12 n1 n2 + detuning (n1 - n2).
    B
        A field on the impurity.
    bath
        The bath of each channel.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> list(xnrg.double_dot(eps=-0.1, U=0.2, Gamma=0.02, J=0.01).sites)
    ['d1', 'd2', 'f1', 'f2']
    """
    d1, d2, f1, f2 = Orbital("d1"), Orbital("d2"), Channel("f1", bath), Channel("f2", bath)
    return Model(
        eps=(eps, d1.n + d2.n),
        U=(U, d1.n_up * d1.n_down + d2.n_up * d2.n_down),
        **hybridize([d1, d2], [f1, f2], V, Gamma),
        t=(t, hopping(d1, d2)),
        J=(J, exchange(d1, d2)),
        U12=(U12, d1.n * d2.n),
        detuning=(detuning, d1.n - d2.n),
        B=(B, d1.Sz + d2.Sz),
        observables={"n": d1.n + d2.n, "n1": d1.n, "n2": d2.n, "Sz": d1.Sz + d2.Sz},
    )


def anderson_holstein(
    eps: Numbers,
    U: Numbers,
    V: Numbers | None = None,
    *,
    Gamma: Numbers | None = None,
    omega0: Numbers,
    g: Numbers,
    phonons: int | None = None,
    B: Numbers = 0.0,
    bath: Bath = _FLAT,
) -> Model:
    """The Anderson model plus omega0 a†a + g (a + a†)(n - 1).

    Parameters
    ----------
    eps, U
        The level and the interaction.
    V, Gamma
        The hopping to the bath, or the width Γ that it gives. Give one; a table needs neither.
    omega0, g
        The phonon's frequency, and its coupling to the charge.
    phonons
        The boson's states. By default 16, and `accuracy=` takes more where they are needed.
    B
        A field on the impurity.
    bath
        The bath of each channel.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> xnrg.anderson_holstein(-0.1, 0.2, Gamma=0.02, omega0=0.05, g=0.03).sites["a"]
    Boson(name='a', levels=16)
    """
    d, f, b = (
        Orbital("d"),
        Channel("f", bath),
        Boson("a", _checks.integer("phonons", 16 if phonons is None else phonons, least=1)),
    )
    model = Model(
        eps=(eps, d.n),
        U=(U, d.n_up * d.n_down),
        **hybridize(d, f, V, Gamma),
        omega0=(omega0, b.n),
        g=(g, (b.a + b.a.dag) * (d.n - 1)),
        B=(B, d.Sz),
        observables={**_observables(d), "phonons": b.n},
    )
    model._open_cutoffs = phonons is None
    return model
