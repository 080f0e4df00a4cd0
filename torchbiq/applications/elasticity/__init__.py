"""Strong ellipticity. In `f(x, y)` of an elasticity tensor, x is a wave's polarisation and y its normal."""

from torchbiq.applications.elasticity.energies import Energy, st_venant_kirchhoff
from torchbiq.applications.elasticity.limit import EllipticityLimit, ellipticity_limit
from torchbiq.applications.elasticity.stiffness import born_stability
from torchbiq.applications.elasticity.tangents import tangent
from torchbiq.applications.elasticity.waves import acoustic_tensor, wave_speeds

__all__ = [
    "EllipticityLimit",
    "Energy",
    "acoustic_tensor",
    "born_stability",
    "ellipticity_limit",
    "st_venant_kirchhoff",
    "tangent",
    "wave_speeds",
]
