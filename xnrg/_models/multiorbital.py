"""Built-in models with several equal orbitals, in the public algebra."""

from itertools import combinations

from .. import _checks
from .._baths.bands import Bath, FlatBand
from .._types import Numbers
from .algebra import Operator
from .model import Model
from .sites import Channel, Orbital, OrbitalMoment, Spin, angular_momentum, exchange
from .terms import TermLike, hybridize

_FLAT = FlatBand()


def _orbitals(count: int) -> list[Orbital]:
    if _checks.integer("orbitals", count, least=2) > 3:
        raise ValueError(f"orbitals must be 2 or 3, not {count}")
    return [Orbital(f"d{a + 1}") for a in range(count)]


def kanamori_exchange(ds: list[Orbital]) -> Operator:
    """What J multiplies, beside U n(n - 1)/2."""
    total = Operator()
    for a, b in combinations(ds, 2):
        pair = a.up.dag * a.down.dag * b.down * b.up
        total += -2.5 * a.n * b.n - 2 * exchange(a, b) + pair + pair.dag
    return total


def hund_exchange(ds: list[Orbital]) -> Operator:
    """-S² + 3n/4."""
    return sum(
        (-2 * exchange(a, b) for a, b in combinations(ds, 2)),
        sum((1.5 * d.n_up * d.n_down for d in ds), Operator()),
    )


def _on_channels(
    ds: list[Orbital],
    local: dict[str, TermLike],
    hopping: tuple[Numbers | None, Numbers | None],
    B: Numbers,
    crystal_field: Numbers | None,
    bath: Bath,
) -> Model:
    """Give each orbital a channel. `hopping` is (V, Gamma)."""
    fs = [Channel(f"f{a + 1}", bath) for a in range(len(ds))]
    n, Sz = sum((d.n for d in ds), Operator()), sum((d.Sz for d in ds), Operator())
    terms = local | hybridize(ds, fs, *hopping) | {"B": (B, Sz)}
    if crystal_field is not None:
        terms["crystal_field"] = crystal_field, ds[0].n - n / len(ds)
    each = {f"n{a + 1}": d.n for a, d in enumerate(ds)}
    return Model(terms, observables={"n": n, **each, "Sz": Sz})


def kanamori(
    eps: Numbers,
    U: Numbers,
    J: Numbers,
    V: Numbers | None = None,
    *,
    Gamma: Numbers | None = None,
    B: Numbers = 0.0,
    bath: Bath = _FLAT,
    orbitals: int = 2,
    crystal_field: Numbers | None = None,
) -> Model:
    """Orbitals with U' = U - 2J, spin flip and pair hopping, each with its own channel.

    Parameters
    ----------
    eps, U, J
        The level, the interaction and Hund's coupling. Half filling lies at eps = -(3U - 5J)/2
        for two orbitals, and at -(5U - 10J)/2 for three.
    V, Gamma
        The hopping to the bath, or the width Γ that it gives. Give one; a table needs neither.
    B
        A field on the impurity.
    bath
        The bath of each channel.
    orbitals
        2 or 3.
    crystal_field
        Lifts d1 above the others by this much, and keeps their mean. Three orbitals have this
        coupling, at 0, unless it is given.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> xnrg.kanamori(eps=-0.5, U=0.5, J=0.1, Gamma=0.05).couplings["J"]
    0.1
    """
    ds = _orbitals(orbitals)
    n = sum((d.n for d in ds), Operator())
    local: dict[str, TermLike] = {
        "eps": (eps, n),
        "U": (U, n * (n - 1) / 2),
        "J": (J, kanamori_exchange(ds)),
    }
    field = 0.0 if crystal_field is None and orbitals == 3 else crystal_field
    model = _on_channels(ds, local, (V, Gamma), B, field, bath)
    model._any_labels = field is not None
    return model


def hund(
    eps: Numbers,
    U: Numbers,
    J: Numbers,
    V: Numbers | None = None,
    *,
    Gamma: Numbers | None = None,
    B: Numbers = 0.0,
    bath: Bath = _FLAT,
    orbitals: int = 2,
    crystal_field: Numbers = 0.0,
) -> Model:
    """H = eps n + U n(n - 1)/2 - J (S² - 3n/4), each orbital with its own channel.

    All N orbitals mix under SU(N). The last term vanishes for a single electron.

    Parameters
    ----------
    eps, U, J
        The level, the interaction and Hund's coupling. Half filling lies at
        eps = -(N - 1/2) U - 3J/4.
    V, Gamma
        The hopping to the bath, or the width Γ that it gives. Give one; a table needs neither.
    B
        A field on the impurity.
    bath
        The bath of each channel.
    orbitals
        N, which is 2 or 3.
    crystal_field
        Lifts d1 above the others by this much, and keeps their mean.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> xnrg.solve(xnrg.hund(eps=-0.3, U=0.5, J=0.1, Gamma=0.05), N=0).symmetry
    'charge+spin+orbital'
    """
    ds = _orbitals(orbitals)
    n = sum((d.n for d in ds), Operator())
    local: dict[str, TermLike] = {
        "eps": (eps, n),
        "U": (U, n * (n - 1) / 2),
        "J": (J, hund_exchange(ds)),
    }
    model = _on_channels(ds, local, (V, Gamma), B, crystal_field, bath)
    model._any_labels = True
    return model


def spin_orbital_kondo(
    J: Numbers,
    K: Numbers,
    spin: float = 1,
    orbital: float = 1,
    *,
    B: Numbers = 0.0,
    orbital_field: Numbers = 0.0,
    bath: Bath = _FLAT,
) -> Model:
    """H = J S·s + K L·l + B S_z + orbital_field L_z + chains.

    s and l are the total spin and the `angular_momentum` of the channels' first sites.

    Parameters
    ----------
    J, K
        The two exchanges, which are antiferromagnetic if positive.
    spin, orbital
        The sizes of S and L. A whole L has three channels, and a half-integer one two.
    B, orbital_field
        Fields on the impurity.
    bath
        The bath of each channel.

    Returns
    -------
    Model
        Any coupling may be a list or a DataArray, which makes a grid.

    Examples
    --------
    >>> list(xnrg.spin_orbital_kondo(J=0.2, K=0.1).sites)
    ['L', 'S', 'f1', 'f2', 'f3']
    """
    S, L = Spin("S", spin), OrbitalMoment("L", orbital)
    fs = [Channel(f"f{c + 1}", bath) for c in range(3 if L.size.is_integer() else 2)]
    lx, ly, lz = angular_momentum(fs)
    return Model(
        J=(J, sum((exchange(S, f) for f in fs), Operator())),
        K=(K, L.Lx * lx + L.Ly * ly + L.Lz * lz),
        B=(B, S.Sz),
        orbital_field=(orbital_field, L.Lz),
        observables={"Sz": S.Sz, "Lz": L.Lz},
    )
