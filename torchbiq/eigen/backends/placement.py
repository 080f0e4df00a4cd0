"""Whether the work on another device's tensors is done on the CPU, by a model of what each would cost.

Where a device has no kernel, torch launches thousands of small operations, however few the tensors. The model charges
the device for those launches alone, and the CPU for all its work and the copies. So work moves only if the CPU would
be done before the device could be. `python -m experiments benchmarks devices` sets the model beside a real GPU.
"""

import math
from typing import NamedTuple

import torch

from torchbiq._checks import require_float64
from torchbiq.eigen.backends import kernels_of, obstacle
from torchbiq.eigen.backends.base import Job
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.starts import has_grid, start_count
from torchbiq.forms import Form
from torchbiq.native.cuda.programs import Task

HOST = torch.device("cpu")

# Assumed, and not measured. Like all the numbers here, they change the speed only.
SECONDS_A_LAUNCH = 7.5e-6  # the middle of the 5 to 10 µs that an eager operation is commonly said to take
_BYTES_A_SECOND = 8e9  # half of PCIe 3.0 with 16 lanes, since the memory is not pinned

# Counted on one tensor, from 4 × 4 to 20 × 20.
_SEARCH_LAUNCHES = 6000
_SCAN_LAUNCHES = 3400
_PROOF_LAUNCHES = 4000
_PROOF_LAUNCHES_A_ROW = 80  # of the unfolding, since larger relaxations take more steps

# Timed on one core with AVX2, over the same sizes.
_SECONDS_AN_ENTRY = 1e-9  # of a start's whole run, for each packed entry
_ENTRIES_A_VARIABLE = 150  # the solver's own work, as a number of entries
_SECONDS_A_SCAN = 1.5e-6
_SECONDS_A_FLOP = 4e-11  # of expanding a form, in float64
_PROOF_SECONDS = 0.01  # for the batch, in torch's dispatch
_PROOF_SECONDS_AN_ENTRY = 3e-6  # of the unfolding


class Work(NamedTuple):
    """A call on a batch of tensors."""

    tensors: int
    launches: int  # on the device, however many they are
    seconds_each: float  # on one core
    bytes_each: int  # to copy
    fixed_seconds: float = 0  # on the CPU

    def on_host(self) -> float:
        """Seconds. The threads share out the tensors."""
        rounds = math.ceil(self.tensors / torch.get_num_threads())
        return self.fixed_seconds + rounds * self.seconds_each + self.tensors * self.bytes_each / _BYTES_A_SECOND

    def on_device(self) -> float:
        """Seconds, at the least."""
        return self.launches * SECONDS_A_LAUNCH


def work_from_starts(job: Job, count: int, starts: int, bytes_each: int) -> Work:
    entries = job.packed_entries + _ENTRIES_A_VARIABLE * sum(job.sizes)
    return Work(count, _SEARCH_LAUNCHES, starts * entries * _SECONDS_AN_ENTRY, bytes_each)


def place(request: SearchOptions, device: torch.device, job: Job, work: Work, is_partial: bool = False) -> torch.device:
    """Where to do this work. `is_partial` says that a kernel of the device would do only a part of it."""
    if device == HOST or request.backend == "torch" or obstacle(request, HOST, job):
        return device
    require_float64(device)  # for the results
    if request.backend == "native":  # a kernel of the device that fails is reported, and not replaced
        own = kernels_of(device)
        return HOST if own is None or own.lacks(job) else device
    if work.on_host() >= work.on_device():
        return device
    return HOST if is_partial or obstacle(request, device, job) else device


def _search_job(form: Form, request: SearchOptions) -> Job:
    return Job(Task.SEARCH if has_grid(form, request) else Task.FROM_STARTS, (form.m, form.n))


def search_work(form: Form, request: SearchOptions) -> Work:
    job = _search_job(form, request)
    bytes_each = form.dtype.itemsize * form.stored
    work = work_from_starts(job, form.batch_shape.numel(), start_count(form, request), bytes_each)
    if job.task is Task.SEARCH:
        work = work._replace(launches=_SCAN_LAUNCHES, seconds_each=_SECONDS_A_SCAN)
    return work._replace(seconds_each=work.seconds_each + _SECONDS_A_FLOP * form.expansion_cost)


def proof_work(form: Form, request: SearchOptions) -> Work:
    rows = form.m * form.n
    search = search_work(form, request)
    return search._replace(
        launches=_PROOF_LAUNCHES + _PROOF_LAUNCHES_A_ROW * rows,
        seconds_each=search.seconds_each + _PROOF_SECONDS_AN_ENTRY * rows**2,
        fixed_seconds=_PROOF_SECONDS,
    )


def of_search(form: Form, request: SearchOptions) -> torch.device:
    if form.device == HOST or not form.is_portable:
        return form.device
    return place(request, form.device, _search_job(form, request), search_work(form, request))


def of_proof(form: Form, request: SearchOptions) -> torch.device:
    """For the stages of `certify`. A kernel may do their search, but their relaxations are torch's."""
    if form.device == HOST or not form.is_portable:
        return form.device
    return place(request, form.device, _search_job(form, request), proof_work(form, request), is_partial=True)
