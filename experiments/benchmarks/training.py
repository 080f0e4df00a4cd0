"""The cost of training through an M-eigenvalue."""

import functools
import statistics

import torch
from torch.nn.utils import parametrizations, parametrize

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, race, speedup, time_once
from experiments.examples import bilinear


def forward_and_backward():
    def step(A, backend):
        value = tb.m_eig(A.clone().requires_grad_(), backend=backend).value
        value.sum().backward()
        return value.detach()

    for count, m, n in ((1000, 4, 4), (32, 4, 5), (1, 6, 6), (32, 8, 8), (8, 16, 16)):
        A = tb.gallery.gaussian(m, n, (count,))
        steps = [functools.partial(step, A, backend) for backend in ("auto", "torch")]
        ours, peer = race(*steps, rounds=7, patience=2)
        work = f"forward and backward, {count:,} of {m} × {n}"
        right = (ours.result <= peer.result + 1e-8).all()
        yield speedup(work, "the torch backend", ours.seconds, peer.seconds, None, right)


def warm_start():
    """Ten steps of a tensor that drifts by 1% of its off-diagonal size each time."""
    A = inputs.uniform_covariance(10, 30).to_dense()
    module = tb.nn.MEigenvalue()

    def warm_step(A):
        value = module(A)
        value.backward()
        return value

    times = []
    right = True
    module(A)
    for step in range(10):
        A = (A.detach() + 1e-3 * inputs.normal(*A.shape, seed=step)).requires_grad_()
        warm = time_once(functools.partial(warm_step, A))
        cold = time_once(functools.partial(tb.m_eig, A))
        backward = time_once(cold.result.value.backward)
        times.append((warm.seconds, cold.seconds, backward.seconds))
        right &= bool(warm.result <= cold.result.value + 1e-8)
    warm, cold, backward = (statistics.median(column) for column in zip(*times, strict=True))
    yield speedup("warm forward and backward, (10, 30)", "a cold m_eig", warm, cold, 2, right)
    yield speedup("backward of the value, (10, 30)", "its forward", backward, cold, 5)


def normalised_layer():
    """The example's training at 32 × 32 × 32, by each norm."""

    def trained(normalise):
        return bilinear.train(normalise, seed=0, size=32, steps=300)

    def by_eigenvalue(layer):
        return parametrize.register_parametrization(layer, "weight", _ByEigenvalue())

    norms = (tb.nn.spectral_norm, parametrizations.spectral_norm, by_eigenvalue)
    ours, flat, eigenvalue = race(*(functools.partial(trained, norm) for norm in norms), rounds=5, patience=5)
    right = tb.spectral_norm(ours.result.layer.weight) < 1.01
    work = "300 steps with nn.spectral_norm, 32 × 32 × 32"
    yield speedup(work, "torch's flat spectral norm", ours.seconds, flat.seconds, 0.5, right)
    yield speedup(work, "MEigenvalue", ours.seconds, eigenvalue.seconds, None, right)


def proved_norms():
    """How tight the proof of a trained layer's norm is, within the default minute."""
    for size in (16, 32, 48, 64):
        weight = bilinear.train(tb.nn.spectral_norm, seed=0, size=size, steps=300).layer.weight.detach()
        proof = time_once(functools.partial(tb.bounds.spectral_norm, weight, bilinear.PROOF_TOLERANCE))
        bracket = proof.result
        flat = min(torch.linalg.matrix_norm(weight.movedim(axis, 0).flatten(1), 2) for axis in range(3))
        detail = f"{proof.seconds:.1f} s; the best flat norm gives {flat / bracket.lower:.2f}"
        yield Row(
            f"a norm's upper end over its lower, size {size}", "", f"{bracket.upper / bracket.lower:.3f}", detail=detail
        )


class _ByEigenvalue(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.largest = tb.nn.MEigenvalue("largest")

    def forward(self, weight):
        return weight / self.largest(tb.FactoredForm(weight)).sqrt()


def run():
    yield from forward_and_backward()
    yield from warm_start()
    yield from normalised_layer()
    yield from proved_norms()
