"""The operators that a tip tunnels into, where its electron passes a spin."""

from .. import _checks
from .algebra import Operator
from .sites import Channel, Orbital, Spin


def spin_tip(spin: Spin | Orbital, channel: Channel, potential: float = 0.0) -> dict[str, Operator]:
    """What a tip above a spin tunnels into: Σ_σ' (potential + S·σ)_σσ' f_σ', for `tunneling`.

    The electron goes on into the substrate, and may turn the spin as it passes (Appelbaum, Phys.
    Rev. Lett. 17, 91). That gives the inelastic steps, and the Kondo peak.

    Parameters
    ----------
    spin
        That of the adatom.
    channel
        The substrate.
    potential
        The amplitude to pass without feeling the spin, over that of the exchange.

    Returns
    -------
    dict
        An operator for the tip's spin "up", and one for "down". The dI/dV of a tip without
        polarization is the sum of the two.

    Examples
    --------
    >>> xnrg.spin_tip(xnrg.Spin("S"), xnrg.Channel("f"))["up"]
    Sz f↑ + S⁻ f↓
    """
    if not isinstance(spin, Spin | Orbital) or not isinstance(channel, Channel):
        raise TypeError("spin_tip takes a Spin or an Orbital, and then a Channel")
    potential = _checks.number("potential", potential)
    return {
        "up": (potential + spin.Sz) * channel.up + spin.Sm * channel.down,
        "down": (potential - spin.Sz) * channel.down + spin.Sp * channel.up,
    }
