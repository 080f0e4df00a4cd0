"""M-eigenvalues of biquadratic tensors: found for whole batches, proved, and differentiable."""

from torchbiq import applications, bounds, distributed, forms, gallery, io, manifolds, nn, optim, plot, structure
from torchbiq._checks import TooLargeError
from torchbiq._version import __version__
from torchbiq.certificate import Certificate, Verdict, certify, verify
from torchbiq.eigen.biquadratic import MEigenpair, m_eig
from torchbiq.eigen.census import Kind
from torchbiq.eigen.listing import Spectrum
from torchbiq.eigen.spectrum import m_spectrum, z_spectrum
from torchbiq.eigen.symmetric import ZEigenpair, z_eig
from torchbiq.forms import (
    FactoredForm,
    Form,
    SparseForm,
    as_form,
    covariance,
    from_voigt,
    identity,
    symmetric_tensor,
    symmetrize,
    symmetrize_tensor,
    to_voigt,
)
from torchbiq.optim import Status
from torchbiq.structure import classify

__all__ = [
    "Certificate",
    "FactoredForm",
    "Form",
    "Kind",
    "MEigenpair",
    "SparseForm",
    "Spectrum",
    "Status",
    "TooLargeError",
    "Verdict",
    "ZEigenpair",
    "__version__",
    "applications",
    "as_form",
    "bounds",
    "certify",
    "classify",
    "covariance",
    "distributed",
    "forms",
    "from_voigt",
    "gallery",
    "identity",
    "io",
    "m_eig",
    "m_spectrum",
    "manifolds",
    "nn",
    "optim",
    "plot",
    "structure",
    "symmetric_tensor",
    "symmetrize",
    "symmetrize_tensor",
    "to_voigt",
    "verify",
    "z_eig",
    "z_spectrum",
]
