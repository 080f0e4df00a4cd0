"""Batched optimizers. Each is a thin torch.optim.Optimizer around a functional solver that `m_eig` runs too."""

from torchbiq.optim.cg import RiemannianCG
from torchbiq.optim.equations import EquationCG
from torchbiq.optim.lbfgs import RiemannianLBFGS
from torchbiq.optim.loop import Status
from torchbiq.optim.pam import PAM

__all__ = ["PAM", "EquationCG", "RiemannianCG", "RiemannianLBFGS", "Status"]
