"""Proofs of the smallest M-eigenvalue: `certify` makes one and `verify` checks it."""

from torchbiq.certificate.certify import certify
from torchbiq.certificate.result import Argument, Certificate, Proof, Reason, Verdict
from torchbiq.certificate.verify import verify

__all__ = ["Argument", "Certificate", "Proof", "Reason", "Verdict", "certify", "verify"]
