"""Two one-thread ranks beside one, started by torchrun on this machine."""

import os
import socket
import subprocess
import sys

import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import race, speedup


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run():
    port = free_port()
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""}
    printed = subprocess.check_output([sys.executable, *launch, "-m", __name__], env=environment, text=True)
    two, one, same = printed.split()[-3:]
    yield speedup("1,000,000 tangents on two ranks", "one process", float(two), float(one), 1.6, same == "True")


def _one_rank():
    torch.set_num_threads(1)
    tb.distributed.init()
    A = inputs.tangents(1_000_000)
    first = torch.distributed.get_rank() == 0

    def alone():
        pair = tb.m_eig(A) if first else None
        torch.distributed.barrier()
        return pair

    torch.distributed.barrier()
    together, single = race(lambda: tb.distributed.m_eig(A), alone, rounds=4, patience=60)
    if first:
        same = torch.allclose(together.result.value, single.result.value, rtol=0, atol=1e-8)
        print(together.seconds, single.seconds, same)
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    _one_rank()
