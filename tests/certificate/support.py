"""What the tests of `certify` share."""

import torch

import torchbiq as tb


def certified(A, **options):
    cert = tb.certify(A, **options)
    assert tb.verify(A, cert).all()
    assert cert.lower.dtype == cert.x.dtype == torch.float64
    return cert
