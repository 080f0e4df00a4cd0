"""The CPU time of a command, as a share of what importing torch takes."""

import resource
import subprocess
import sys

from experiments.benchmarks.harness import Row


def cpu_seconds(*arguments):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run():
    bars = {"certify gallery:quartz": 1.2, "--help": 0.2}
    calls = [("-c", "import torch"), *(("-m", "torchbiq", *command.split()) for command in bars)]
    base, *times = map(min, zip(*([cpu_seconds(*call) for call in calls] for _ in range(7)), strict=True))
    for (command, bar), seconds in zip(bars.items(), times, strict=True):
        detail = f"{seconds:.2f} s against {base:.2f} s"
        yield Row(
            f"torchbiq {command}", "import torch", f"{seconds / base:.2f}", f"{bar}", seconds <= bar * base, detail
        )
