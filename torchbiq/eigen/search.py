"""The search for one extreme M-eigenpair: choose a route, and run it on as many problems at a time as memory allows."""

import functools

import torch

from torchbiq._memory import chunk_bytes, chunks
from torchbiq._progress import live_progress
from torchbiq.eigen.backends import placement, with_fallback
from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.eigen.routes import ROUTES, Route
from torchbiq.eigen.runs import SearchResult
from torchbiq.forms import Form


def choose_route(form: Form, request: SearchOptions) -> Route:
    """The cheapest that serves a flat batch."""
    offers = [route(form, request) for route in ROUTES if route.serves(form, request)]
    if len(offers) == 1:
        return offers[0]
    return min(offers, key=lambda route: route.cost(form, request))


def search(form: Form, request: SearchOptions) -> SearchResult:
    """`find_extreme` for a batch of any shape, in tensors that autograd may use."""
    flat = form.flatten().detach()
    with torch.inference_mode():
        found = find_extreme(flat, request)
    return found.released()


def find_extreme(form: Form, request: SearchOptions) -> SearchResult:
    """The search on a flat batch. Its runs are float64, in the tensors' unit and on their device."""
    place = placement.of_search(form, request)
    if place != form.device:
        return _in_chunks(form.to(place), request.to(place)).to(form.device)
    return with_fallback(functools.partial(_in_chunks, form), request, form.device)


def _in_chunks(form: Form, request: SearchOptions) -> SearchResult:
    route = choose_route(form, request)
    count = form.batch_shape[0]
    found = []
    with live_progress(request.deadline, count, "m_eig", "tensor") as bar:
        for part in chunks(count, route.bytes_each(form, request), chunk_bytes(form.exemplar)):
            some = form if part.stop - part.start == count else form.select(part)
            is_late = request.tries_diagonal and request.keep == Retain.WINNER and request.deadline.passed()
            run = route.run_late if is_late else route.run
            found.append(run(some, request.of_rows(part)))
            bar.update(part.stop - part.start)
    return SearchResult.joined(found)
