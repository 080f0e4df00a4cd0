"""M-eigenvalues of biquadratic tensors: found for whole batches, proved, and differentiable."""

from torchbiq import applications, bounds, distributed, forms, gallery, io, manifolds, nn, optim, plot, structure
from torchbiq._checks import TooLargeError
from torchbiq._moved import keep_old_paths as _keep_old_paths
from torchbiq._version import __version__
from torchbiq.certificate import Certificate, Verdict, certify, verify
from torchbiq.eigen.biquadratic import MEigenpair, m_eig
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
from torchbiq.spectra.real_pairs import Kind
from torchbiq.spectra.result import Spectrum
from torchbiq.spectra.spectrum import m_spectrum, z_spectrum
from torchbiq.structure import classify

_keep_old_paths()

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
