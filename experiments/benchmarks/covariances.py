"""Covariances of large matrices, from float32 samples to the answer, beside the script that a user would write."""

import functools
import statistics
import time

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.devices import as_if_off_the_cpu
from experiments.benchmarks.harness import DATA, NO_DATA, Row, footprint, race, skipped, speedup
from torchbiq.estimators import SeparableDiscriminant, SeparablePCA

SIZES = ((100, 64, 256), (800, 64, 32), (400, 112, 92), (256, 32, 32))
SHRINKAGE = {"largest": None, "smallest": 0.1}
MISS = {"largest": 1e-5, "smallest": 1e-2}  # of the part above the shift; the script has only float32's digits
SCRIPT = "alternating script"
SCRIPT_TOLERANCE = 1e-6
SCRIPT_SWEEPS = 300
SCRIPT_BLOCK = 32  # samples at once in the partial trace, so that their products stay in the cache
WINDOWS = 8  # of each EEG trial


def script(samples, which, shrinkage=None, stop_on_shrunk=False):
    """Alternating eigenvectors from the partial trace, until the variance moves by 1e-6. Returns x and y.

    Shrinkage moves no minimiser, so only `stop_on_shrunk` looks at it, to stop at 1e-6 of the shrunk value.
    """
    F = samples - samples.mean(0)
    shift = 0.0
    if stop_on_shrunk:
        mean_square = float(F.norm()) ** 2 / F[0].numel()
        shift = shrinkage / (1 - shrinkage) * mean_square
    end = -1 if which == "largest" else 0
    trace = sum((part @ part.mT).sum(0) for part in F.split(SCRIPT_BLOCK))
    return alternate(F, torch.linalg.eigh(trace).eigenvectors[:, end], which, shift)


def alternate(F, x, which, shift=0.0):
    """The script's sweeps over centred samples, from `x`. Returns x and y."""
    end = -1 if which == "largest" else 0
    reaches_zero = which == "smallest" and len(F) <= max(F.shape[1:])  # in one sweep
    before = torch.inf
    for _ in range(SCRIPT_SWEEPS):
        rows = x @ F
        y = torch.linalg.eigh(rows.T @ rows).eigenvectors[:, end]
        columns = F @ y
        values, vectors = torch.linalg.eigh(columns.T @ columns)
        x = vectors[:, end]
        value = float(values[end]) + shift
        if abs(value - before) <= SCRIPT_TOLERANCE * value or reaches_zero:
            break
        before = value
    return x, y


def restarted_script(samples, which, seconds):
    """The script, and then its sweeps from random starts until the time is up. Each run that it begins, it finishes."""
    deadline = time.perf_counter() + seconds
    points = [script(samples, which)]
    F = samples - samples.mean(0)
    generator = torch.Generator().manual_seed(0)
    while time.perf_counter() < deadline:
        x = torch.randn(F.shape[1], generator=generator)
        points.append(alternate(F, x / x.norm(), which))
    best = max if which == "largest" else min
    return best(points, key=lambda point: variance(samples, *point)), len(points)


def ours(samples, which, shrinkage=None, seed=0):
    pair = tb.m_eig(tb.covariance(samples, shrinkage=shrinkage), which, seed=seed)
    return pair.x, pair.y


def variance(samples, x, y):
    return float((x.double() @ samples.double() @ y.double()).var())


class PassCounter(TorchDispatchMode):
    """Counts how often the samples, or any array of their size, are read or written in place."""

    def __init__(self, samples):
        super().__init__()
        self.size = samples.numel()
        self.count = 0.0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view and not func.__name__.startswith(("new_", "_unsafe_view")):
            tensors = {id(leaf): leaf for leaf in tree_leaves(args) if isinstance(leaf, torch.Tensor)}
            for tensor in tensors.values():
                if tensor.untyped_storage().nbytes() == self.size * tensor.itemsize:
                    self.count += tensor.numel() / self.size
        return func(*args, **(kwargs or {}))


def passes(solve, samples):
    with PassCounter(samples) as counter:
        solve()
    return round(counter.count)


@functools.cache
def eeg():
    """The trials, their windows of 32 steps, and each trial's class."""
    data = np.load(DATA / "eeg_64x256.npz")
    trials = torch.from_numpy(data["X"])
    windows = trials.unflatten(2, (WINDOWS, -1)).transpose(1, 2).flatten(0, 1)
    return trials, windows, torch.from_numpy(data["alcoholic"]).bool()


def has_eeg():
    return (DATA / "eeg_64x256.npz").exists()


def cases():
    for count, m, n in SIZES:
        yield f"{count} × {m} × {n}", inputs.decaying_samples(count, m, n)
    if has_eeg():
        yield "EEG trials", eeg()[0]
        yield "EEG windows", eeg()[1]


def shortfalls(samples, which, points):
    """How far each point is from the best of them and of another seed, as a fraction of the variance there."""
    rival = ours(samples, which, SHRINKAGE[which], seed=1)
    values = [variance(samples, *point) for point in (*points, rival)]
    best = max(values) if which == "largest" else min(values)
    rounding = 1e-9 * float(samples.var())  # a variance below this is a known minimum of 0
    return [abs(value - best) / max(best, rounding) for value in values[:-1]]


def against_the_script(name, samples, which):
    solvers = [functools.partial(solver, samples, which, SHRINKAGE[which]) for solver in (ours, script)]
    mine, peer = race(*solvers, rounds=7, patience=0.5)
    short, peer_short = shortfalls(samples, which, (mine.result, peer.result))
    own_passes, peer_passes = (passes(solver, samples) for solver in solvers)
    detail = f"short by {short:.1e} against {peer_short:.1e}; {own_passes:,} passes against {peer_passes:,}"
    row = speedup(f"{which}, {name}", SCRIPT, mine.seconds, peer.seconds, None, detail=detail)
    return row, mine.seconds / peer.seconds


def times():
    for which in SHRINKAGE:
        ratios = []
        for name, samples in cases():
            row, ratio = against_the_script(name, samples, which)
            ratios.append(ratio)
            yield row
        mean = statistics.geometric_mean(ratios)
        yield Row(f"{which}, geometric mean", SCRIPT, f"{mean:.1f} times its time")
        yield against_the_script("noise, 300 × 48 × 64", inputs.normal(300, 48, 64).float(), which)[0]


def against_the_loose_script():
    ratios = []
    peer_shortfalls = []
    for _, samples in cases():
        arguments = (samples, "smallest", SHRINKAGE["smallest"])
        solvers = (functools.partial(ours, *arguments), functools.partial(script, *arguments, stop_on_shrunk=True))
        mine, peer = race(*solvers, rounds=7, patience=0.5)
        ratios.append(mine.seconds / peer.seconds)
        _, peer_short = shortfalls(samples, "smallest", (mine.result, peer.result))
        peer_shortfalls.append(peer_short)
    figure = f"{statistics.geometric_mean(ratios):.1f} times its time"
    detail = f"it is short by up to {max(peer_shortfalls):.0%}"
    yield Row("smallest, geometric mean", f"{SCRIPT}, stopping on the shrunk value", figure, detail=detail)


def at_equal_time():
    """The smallest value, where the samples are too many for it to be the shift."""
    for name, samples in cases():
        if len(samples) <= max(samples.shape[1:]):
            continue
        (mine,) = race(functools.partial(ours, samples, "smallest", SHRINKAGE["smallest"]), patience=0.5)
        point, starts = restarted_script(samples, "smallest", mine.seconds)
        excess = variance(samples, *point) / variance(samples, *mine.result) - 1
        detail = f"{starts} starts in {mine.seconds:.2g} s"
        yield Row(f"smallest at equal time, {name}", f"{SCRIPT}, restarted", f"it ends {excess:+.1%}", detail=detail)


def deflate(samples):
    """Centred samples less their regression on the scores of their largest separable component."""
    x, y = ours(samples, "largest")
    scores = x @ samples @ y
    slopes = torch.einsum("t,tij->ij", scores, samples) / scores.square().sum()
    return samples - scores[:, None, None] * slopes


def misses():
    """Samples less their first few separable components, as `SeparablePCA` meets them, and plain ones."""
    problems = {"largest": [], "smallest": []}
    for seed in range(10):
        samples = inputs.decaying_samples(256, 32, 32, seed)
        problems["smallest"].append(samples)
        samples = samples - samples.mean(0)
        for _ in range(10):
            problems["largest"].append(samples)
            samples = deflate(samples)

    for which, some in problems.items():
        found = []
        seconds = 0.0
        for samples in some:
            (mine,) = race(functools.partial(ours, samples, which, SHRINKAGE[which]))
            seconds += mine.seconds
            restarted, _ = restarted_script(samples, which, mine.seconds)
            found.append(shortfalls(samples, which, [mine.result, script(samples, which), restarted]))
        missed, once, again = (torch.tensor(found) > MISS[which]).sum(0).tolist()
        worst = ", ".join(f"{share:.1%}" for share in torch.tensor(found).amax(0))
        figure = f"{missed} against {once}, and {again} if restarted for as long"
        detail = f"by up to {worst}; we take {1000 * seconds / len(some):.0f} ms each"
        yield Row(f"misses of the {which}, {len(some)} problems", SCRIPT, figure, detail=detail)


def training_step():
    """Forward and backward through the largest variance of a batch that is new at each step."""
    batches = inputs.decaying_samples(8 * 128, 49, 256).split(128)
    module = tb.nn.MEigenvalue("largest")

    def by_script(batch):
        x, y = script(batch.detach(), "largest")
        return (x @ batch @ y).var(correction=0)

    def steps(loss):
        for batch in batches:
            loss(batch.detach().requires_grad_()).backward()

    losses = {
        "m_eig": lambda batch: tb.m_eig(tb.covariance(batch), "largest").value,
        "MEigenvalue": lambda batch: module(tb.covariance(batch)),
    }
    *timed, peer = race(*(functools.partial(steps, loss) for loss in (*losses.values(), by_script)), rounds=5)
    for name, mine in zip(losses, timed, strict=True):
        work = f"a training step by {name}, 128 × 49 × 256"
        yield speedup(work, SCRIPT, mine.seconds / len(batches), peer.seconds / len(batches), None)


def launches():
    samples = inputs.decaying_samples(800, 64, 32)
    for which, shrinkage in SHRINKAGE.items():
        counts = []
        for solver in (ours, script):
            with as_if_off_the_cpu() as counter:
                solver(samples, which, shrinkage)
            counts.append(f"{counter.launches:,} launches, {counter.waits} waits")
        yield Row(f"{which}, 800 × 64 × 32, off the CPU", SCRIPT, counts[0], detail=f"against {counts[1]}")


def largest_variance(samples):
    return bool(tb.m_eig(tb.covariance(samples), "largest").converged)


def growth():
    samples = inputs.decaying_samples(3200, 64, 64)
    for which, shrinkage in SHRINKAGE.items():
        solvers = (functools.partial(ours, samples[:count], which, shrinkage) for count in (800, 3200))
        quarter, whole = race(*solvers, patience=1)
        ratio = whole.seconds / quarter.seconds
        work = f"{which}, 3,200 × 64 × 64, time"
        yield Row(work, "800 samples", f"{ratio:.1f}×", "linear", ratio < 6, f"{whole.seconds:.2g} s")

    used = footprint(functools.partial(inputs.normal, 500, 200, 200), largest_variance)
    work = "largest, float64 noise, 500 × 200 × 200, extra memory"
    met = used.megabytes < 568 and used.result
    yield Row(work, "", f"{used.megabytes:.0f} MB", "568 MB", met, f"{used.seconds:.1f} s")


def on_the_eeg():
    if not has_eeg():
        yield skipped("ratios, estimators and proofs on the EEG", NO_DATA)
        return
    trials, windows, labels = eeg()
    window_labels = labels.repeat_interleave(WINDOWS)
    training = torch.arange(len(trials)) % 5 < 3

    def ratio():
        A = tb.covariance(windows[window_labels], shrinkage=0.1)
        B = tb.covariance(windows[~window_labels], shrinkage=0.1)
        return tb.m_eig(A, "largest", B=B)

    def components():
        return SeparablePCA(10).fit(trials.numpy())

    def discriminant():
        return SeparableDiscriminant(2).fit(trials[training].numpy(), labels[training].numpy())

    A = tb.covariance(trials)
    cert = tb.certify(A, which="largest")
    width = float(cert.upper / cert.lower - 1)
    calls = {
        "the largest ratio of the two classes' windows": ratio,
        "SeparablePCA(10), trials": components,
        "SeparableDiscriminant(2), 60 trials": discriminant,
        f"certify the trials' largest, to {width:.1%}": lambda: tb.certify(A, which="largest"),
        "verify it": lambda: tb.verify(A, cert),
        "verify it exactly": lambda: tb.verify(A, cert, exact=True),
    }
    for name, timed in zip(calls, race(*calls.values(), patience=3), strict=True):
        yield Row(name, "", f"{timed.seconds:.2g} s")


BENCHMARKS = (times, against_the_loose_script, at_equal_time, misses, training_step, launches, growth, on_the_eeg)


def run():
    for benchmark in BENCHMARKS:
        yield from benchmark()
