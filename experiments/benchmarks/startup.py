"""The CPU time of a command, as a multiple of what importing torch takes."""

import resource
import subprocess
import sys

from experiments.benchmarks.harness import Row

BARS = {"certify gallery:quartz": 1.2, "--help": 0.2}
ROUNDS = 7


def cpu_seconds(*arguments):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run():
    base = float("inf")
    best = dict.fromkeys(BARS, float("inf"))
    for _ in range(ROUNDS):
        base = min(base, cpu_seconds("-c", "import torch"))
        for command in BARS:
            best[command] = min(best[command], cpu_seconds("-m", "torchbiq", *command.split()))
    for command, bar in BARS.items():
        ratio = best[command] / base
        detail = f"{best[command]:.2f} s against {base:.2f} s"
        yield Row(f"torchbiq {command}", "import torch", f"{ratio:.2f}", f"{bar}", ratio <= bar, detail)
