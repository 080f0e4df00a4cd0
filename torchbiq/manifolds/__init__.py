"""geoopt manifolds, real or complex. They serve geoopt's optimizers too."""

from torchbiq.manifolds._geoopt import geoopt as geoopt
from torchbiq.manifolds.frames import Grassmann, Stiefel
from torchbiq.manifolds.spheres import Sphere, SphereProduct

__all__ = ["Grassmann", "Sphere", "SphereProduct", "Stiefel"]
