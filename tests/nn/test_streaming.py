import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchbiq as tb
from tests.support import close, randn


def test_streaming_covariance_with_a_large_mean_merged_and_saved():
    samples = randn(50, 2, 3)
    first, second, restored = (tb.nn.StreamingCovariance(2, 3, correction=1).float() for _ in range(3))
    for part in (samples + 1e6)[:30].split([1, 0, 12, 17]):
        first.update(part)
    restored.load_state_dict(first.merge(second.update(samples[30:] + 1e6)).state_dict())
    close(restored(), tb.covariance(samples, 1).to_dense(), 1e-9)
    with pytest.raises(ValueError, match="needs more"):
        tb.nn.StreamingCovariance(2, 3)()


def test_streaming_covariance_is_differentiable_in_the_new_samples():
    stream = tb.nn.StreamingCovariance(2, 2).update(randn(5, 2, 2)).eval()
    assert torch.autograd.gradcheck(stream, randn(3, 2, 2, seed=1).requires_grad_())
    assert stream.count == 5


@pytest.mark.parametrize("window", [None, 12])
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_batch_counts_once(reentrant, window):
    def loss(stream, samples):
        return stream(samples.tanh()).to_dense().square().sum()

    plain, saving = (tb.nn.StreamingCovariance(2, 3, window=window) for _ in range(2))
    for seed in range(3):
        samples = (randn(9, 2, 3, seed=seed) + seed).requires_grad_()
        (expected,) = torch.autograd.grad(loss(plain, samples), samples)
        checkpoint(loss, saving, samples, use_reentrant=reentrant).backward()
        close(samples.grad, expected)
    torch.testing.assert_close(saving.state_dict(), plain.state_dict())
    with pytest.raises(RuntimeError, match="checkpointing"):
        sum(checkpoint(loss, saving, samples, use_reentrant=reentrant) for _ in range(2)).backward()
    assert saving.count == 45


@pytest.mark.parametrize("window", [None, 12])
def test_a_state_loads_after_an_update_in_inference_mode(window):
    stream = tb.nn.StreamingCovariance(2, 3, window=window)
    other = tb.nn.StreamingCovariance(2, 3, window=window).update(randn(5, 2, 3))
    with torch.inference_mode():
        stream.update(randn(9, 2, 3, seed=1))(randn(4, 2, 3))
    stream(randn(3, 2, 3).requires_grad_()).to_dense().sum().backward()
    with torch.inference_mode():
        stream.merge(other)
    stream.load_state_dict(other.state_dict())
    close(stream().to_dense(), other().to_dense())


def shrunk_covariance(samples, correction, shrinkage):
    matrix = torch.cov(samples.flatten(1).T, correction=correction)
    target = matrix.diagonal().mean() * torch.eye(len(matrix), dtype=matrix.dtype)
    return torch.lerp(matrix, target, shrinkage).view(*samples.shape[1:], *samples.shape[1:])


@pytest.mark.parametrize("window", [None, 10])
@pytest.mark.parametrize("shrinkage", [None, 0.25])
def test_a_stream_gives_the_shrunk_covariance_of_its_last_samples(window, shrinkage):
    samples = randn(60, 2, 3)
    stream = tb.nn.StreamingCovariance(2, 3, correction=1, window=window, shrinkage=shrinkage)
    seen = 0
    for batch in samples.split([3, 0, 5, 4, 10, 25, 13]):
        seen += len(batch)
        last = samples[:seen][-(window or seen) :]
        close(stream(batch + 1e6).to_dense(), shrunk_covariance(last, 1, shrinkage or 0.0))
    assert stream.count == 60


def test_a_window_stays_factored_at_a_size_that_has_no_room_for_moments():
    with pytest.raises(ValueError, match="window="):
        tb.nn.StreamingCovariance(64, 256)
    samples = randn(12, 64, 256).float().requires_grad_()
    stream = tb.nn.StreamingCovariance(64, 256, window=16, shrinkage="auto")
    stream.update(randn(9, 64, 256, seed=1))

    form = stream(samples)
    assert isinstance(form, tb.FactoredForm)
    last = torch.cat([randn(9, 64, 256, seed=1)[-4:], samples.double()])
    streamed = tb.m_eig(form, "largest").value
    direct = tb.m_eig(tb.covariance(last, shrinkage="auto"), "largest").value
    close(streamed, direct)
    close(torch.autograd.grad(streamed, samples)[0], torch.autograd.grad(direct, samples)[0], 1e-6)


def test_a_window_is_merged_saved_and_left_alone_in_evaluation():
    samples = randn(14, 2, 3)
    first, second, restored = (tb.nn.StreamingCovariance(2, 3, window=8).float() for _ in range(3))
    first.update(samples[:9]).merge(second.update(samples[9:12]))
    restored.load_state_dict(first.state_dict())
    restored = pickle.loads(pickle.dumps(restored)).eval()
    close(restored(samples[12:]).to_dense(), shrunk_covariance(samples[6:], 0, 0.0))
    close(restored().to_dense(), shrunk_covariance(samples[4:12], 0, 0.0))


def test_a_window_does_not_follow_a_change_to_the_callers_samples():
    samples = randn(8, 2, 3)
    stream = tb.nn.StreamingCovariance(2, 3, window=8).update(samples)
    samples.zero_()
    close(stream().to_dense(), shrunk_covariance(randn(8, 2, 3), 0, 0.0))


def test_a_stream_refuses_bad_input_and_keeps_its_state():
    stream = tb.nn.StreamingCovariance(2, 3, window=4).update(randn(3, 2, 3))
    too_old_to_keep = randn(9, 2, 3)
    too_old_to_keep[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        stream(too_old_to_keep)
    with pytest.raises(ValueError, match="window=None"):
        stream.merge(tb.nn.StreamingCovariance(2, 3))
    assert stream.count == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shrinkage": "auto"}, "needs window="),
        ({"shrinkage": 1.5}, "must lie in"),
        ({"window": 0}, "window"),
        ({"window": 1, "correction": 1}, "longer window"),
        ({"window": 10**9}, "shorter window"),
    ],
)
def test_a_stream_refuses_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tb.nn.StreamingCovariance(2, 3, **options)
