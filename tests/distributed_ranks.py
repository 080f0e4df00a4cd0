"""What each of two ranks runs for test_distributed.py. It prints "done" if every check held."""

import os
import sys
import time

import pytest
import torch

import torchbiq as tb
from tests.support import close, randn
from torchbiq import distributed

torch.set_num_threads(1)
distributed.init(timeout=60)
rank = torch.distributed.get_rank()
A = randn(5, 4, 3, 4, 3)

if sys.argv[1] == "answers":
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

    with pytest.raises(ValueError, match="NaN" if rank else "On rank 1.*NaN"):
        distributed.m_eig(A * torch.nan if rank else A)
    with pytest.raises(ValueError, match="disagree"):
        distributed.covariance(randn(4, 2, 2 + rank))
    close(distributed.m_eig(A).value, tb.m_eig(A).value)  # the group is still usable
    torch.distributed.destroy_process_group()
elif rank == 1:
    time.sleep(4 if sys.argv[1] == "silent" else 0)
else:
    with pytest.raises(distributed.RankLostError, match="within 1 s"):
        distributed.m_eig(A, timeout=1)
print("done", flush=True)
os._exit(0)
