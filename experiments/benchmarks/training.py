"""The cost of training through an M-eigenvalue."""

import functools
import statistics

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import race, speedup, time_once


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


def run():
    yield from forward_and_backward()
    yield from warm_start()
