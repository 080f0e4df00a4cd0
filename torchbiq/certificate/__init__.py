"""Proofs of the smallest M-eigenvalue: `certify` makes one and `verify` checks it."""

from torchbiq.certificate.checker import verify
from torchbiq.certificate.prover import certify
from torchbiq.certificate.result import Argument, Certificate, Proof, Reason, Verdict

__all__ = ["Argument", "Certificate", "Proof", "Reason", "Verdict", "certify", "verify"]
