"""Strong ellipticity. In `f(x, y)` of an elasticity tensor, x is a wave's polarisation and y its normal."""

from torchbiq.applications.elasticity.bands import Localization, localization
from torchbiq.applications.elasticity.energies import (
    Energy,
    hencky,
    mooney_rivlin,
    neo_hookean,
    ogden,
    st_venant_kirchhoff,
)
from torchbiq.applications.elasticity.limit import EllipticityLimit, ellipticity_limit
from torchbiq.applications.elasticity.stiffness import Moduli, born_stability, moduli, prestressed
from torchbiq.applications.elasticity.tangents import tangent
from torchbiq.applications.elasticity.waves import acoustic_tensor, wave_speeds

__all__ = [
    "EllipticityLimit",
    "Energy",
    "Localization",
    "Moduli",
    "acoustic_tensor",
    "born_stability",
    "ellipticity_limit",
    "hencky",
    "localization",
    "moduli",
    "mooney_rivlin",
    "neo_hookean",
    "ogden",
    "prestressed",
    "st_venant_kirchhoff",
    "tangent",
    "wave_speeds",
]
