import os
import socket
import subprocess
import sys

import pytest
import torch

import torchbiq as tb
from tests.support import ROOT


@pytest.mark.parametrize("scenario", ["answers", "training", "patient", "dead", "silent"])
@pytest.mark.slow
def test_two_processes_on_loopback(scenario):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": loopback}
    command = [sys.executable, "-m", "tests.distributed_ranks", scenario]
    ranks = [
        subprocess.Popen(
            command,
            cwd=ROOT,
            env=os.environ | shared | {"RANK": rank, "CUDA_VISIBLE_DEVICES": ""},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        assert all(rank.communicate(timeout=120)[0].endswith("done\n") for rank in ranks)  # gloo may print too
    finally:
        for rank in ranks:
            rank.kill()


def test_any_group_with_nccl_exchanges_on_the_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    backends = ("cpu:gloo,cuda:nccl", "cuda:nccl", "cpu:gloo,cuda:gloo")
    assert [str(tb.distributed._device_of(name)) for name in backends] == ["cuda:1", "cuda:1", "cpu"]


def test_without_ranks_it_says_how_to_start_them():
    with pytest.raises(ValueError, match="init"):
        tb.distributed.m_eig(tb.gallery.choi())
