"""What each of two ranks runs for test_distributed.py. It prints "done" if every check held."""

import copy
import datetime
import os
import pickle
import sys
import time

import pytest
import torch
from torch.nn.parallel import DistributedDataParallel

import torchbiq as tb
from tests.support import close, randn
from torchbiq import distributed

torch.set_num_threads(1)
distributed.init(timeout=60)
rank = torch.distributed.get_rank()
A, world = randn(5, 4, 3, 4, 3), torch.distributed.group.WORLD


def optimizers_step_together():
    X, y = randn(40, 3), randn(40, 1, seed=1)
    for kind in (tb.optim.RiemannianLBFGS, tb.optim.RiemannianCG, tb.optim.RiemannianTrustRegions):
        model = DistributedDataParallel(torch.nn.Linear(3, 1, bias=False).double())
        optimizer = kind(model.parameters(), max_iter=100, group=world)

        def closure(model=model):
            (loss := (model(X[rank::2]) - y[rank::2]).square().mean()).backward()
            return loss

        optimizer.step(closure)
        assert optimizer.converged and "group" not in optimizer.state_dict()["param_groups"][0]
        close(model.module.weight.T, torch.linalg.lstsq(X, y).solution)
        both = [torch.empty(1, 3).double() for _ in range(2)]
        torch.distributed.all_gather(both, model.module.weight.data)
        assert (
            torch.equal(*both) and copy.deepcopy(optimizer)._group and not pickle.loads(pickle.dumps(optimizer))._group
        )
    w = torch.nn.Parameter(randn(3, seed=rank))
    with pytest.raises(ValueError, match="differ between the ranks"):
        tb.optim.RiemannianCG([w], group=world).step(lambda: w.square().sum())
    tb.optim.RiemannianCG([w], max_iter=9 + rank).step(lambda: (w - rank).square().sum())  # nothing is sent
    close(w, rank)


def covariances_see_every_rank(window):
    def network(**options):
        torch.manual_seed(0)
        stream = tb.nn.StreamingCovariance(2, 3, window=window, **options)
        return torch.nn.Sequential(torch.nn.Linear(3, 3).double(), stream)

    shared, alone = DistributedDataParallel(network(group=world)), network()
    for seed, cut in enumerate((7, 0, 15)):
        samples = randn(20, 2, 3, seed=seed)
        for model, own in ((shared, samples[cut:] if rank else samples[:cut]), (alone, samples)):
            model(own).to_dense().square().sum().backward()
    torch.testing.assert_close(shared.module.state_dict(), alone.state_dict())
    close(shared.module[0].weight.grad, alone[0].weight.grad)
    with pytest.raises(ValueError, match="NaN"):
        shared.module[1].update(samples * (torch.nan if rank else 1))
    assert tb.m_eig(shared.module[1]((samples * (torch.inf if rank else 1)).half())).value.isnan()
    torch.testing.assert_close(shared.module.state_dict(), alone.state_dict())
    with pytest.raises(ValueError, match="group="):
        DistributedDataParallel(network())(samples)


def normalised_layers_stay_alike():
    def layer():
        torch.manual_seed(0)
        return tb.nn.spectral_norm(torch.nn.Bilinear(3, 4, 5).double())

    shared, alone = DistributedDataParallel(layer()), layer()
    for model, rows in ((shared, slice(rank, None, 2)), (alone, slice(None))):
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        for seed in range(12):
            x, y = randn(8, 7, seed=seed)[rows].split([3, 4], 1)
            optimizer.zero_grad()
            (model(x, y) - model(x.flip(1), y) - 1).square().mean().backward()  # two uses, and one backward pass
            optimizer.step()
    close(shared.module.weight, alone.weight, 1e-6)


def shared_starts_are_those_of_one_search():
    samples = randn(40, 40, 40) * 0.8 ** torch.arange(40)
    large = tb.covariance(samples)
    close(distributed.m_eig(large, "largest", split="starts").value, tb.m_eig(large, "largest").value)

    samples = randn(150, 9, 9)
    samples[:, 2, 5] = 1
    close(distributed.m_eig(tb.covariance(samples), split="starts").value, 0)


if sys.argv[1] == "answers":
    shared_starts_are_those_of_one_search()
    for batch in (A, A[:1], A[:0], A[0], randn(3, 3, 3, 3, 3, 3).float()):
        together, alone = distributed.m_eig(batch), tb.m_eig(batch)
        close(together.x, alone.x, 1e-4)
        assert together.value.shape == alone.value.shape
        assert torch.equal(together.status, alone.status)
    for cut in (2, 0):
        close(distributed.m_eig(A[cut:] if rank else A[:cut], split="shards").value, tb.m_eig(A).value)
    for starts in (1, 7):
        found = distributed.m_eig(A, "largest", "lbfgs", starts, split="starts")
        close(found.value, tb.m_eig(A, "largest", "lbfgs", starts).value)
    for samples, cut in ((randn(40, 2, 3) + 1e6, 13), (randn(40, 2, 3), 0), (randn(5, 2, 3), 2)):
        found = distributed.covariance(samples[cut:] if rank else samples[:cut], 1)
        close(found.to_dense(), tb.covariance(samples, 1).to_dense())
    mixed = torch.stack([tb.identity(3, 3), tb.identity(3, 3), tb.gallery.quartz(), tb.gallery.choi()])
    for batch in (mixed.view(2, 2, 3, 3, 3, 3), mixed[3], mixed[:0], A):
        cert = distributed.certify(batch)
        assert tb.verify(batch, cert).all() and torch.equal(cert.verdict, tb.certify(batch).verdict)
    cert = distributed.certify(A, which="largest")
    assert tb.verify(A, cert).all()
    close(cert.lower, tb.m_eig(A, "largest").value)
    wide = tb.covariance(randn(3, 4, 60, 110))
    assert tb.verify(wide, distributed.certify(wide, which="largest")).all()
    assert tb.verify(mixed, distributed.certify(mixed[1:] if rank else mixed[:1], split="shards")).all()
    own_group = [torch.distributed.new_group([member]) for member in (0, 1)][rank]
    close(distributed.m_eig(A[rank:], group=own_group).value, tb.m_eig(A[rank:]).value)

    with pytest.raises(ValueError, match="NaN" if rank else "On rank 1.*NaN"):
        distributed.m_eig(A * torch.nan if rank else A)
    with pytest.raises(ValueError, match="disagree"):
        distributed.covariance(randn(4, 2, 2 + rank))
    close(distributed.m_eig(A).value, tb.m_eig(A).value)  # the group is still usable
    torch.distributed.destroy_process_group()
elif sys.argv[1] == "training":
    optimizers_step_together()
    normalised_layers_stay_alike()
    for window in (None, 9, 30):
        covariances_see_every_rank(window)
elif sys.argv[1] == "patient":
    torch.distributed.barrier()
    short_timeout = torch.distributed.new_group(timeout=datetime.timedelta(seconds=2))
    time.sleep(4 * rank)
    close(distributed.m_eig(A, timeout=60, group=short_timeout).value, tb.m_eig(A).value)
    torch.distributed.barrier()
elif rank == 1:
    time.sleep(4 if sys.argv[1] == "silent" else 0)
else:
    with pytest.raises(distributed.RankLostError, match="within 1 s"):
        distributed.m_eig(A, timeout=1)
print("done", flush=True)
os._exit(0)
