"""Batched optimizers. Each is a thin torch.optim.Optimizer around a functional solver that `minimize` runs too."""

from torchbiq.optim.cg import RiemannianCG
from torchbiq.optim.equations import EquationCG
from torchbiq.optim.gradient_check import GradientCheck, check_gradient
from torchbiq.optim.lbfgs import RiemannianLBFGS
from torchbiq.optim.loop import Status
from torchbiq.optim.monitor import Progress
from torchbiq.optim.pam import PAM
from torchbiq.optim.trust_regions import RiemannianTrustRegions

__all__ = [
    "PAM",
    "EquationCG",
    "GradientCheck",
    "Progress",
    "RiemannianCG",
    "RiemannianLBFGS",
    "RiemannianTrustRegions",
    "Status",
    "check_gradient",
]
