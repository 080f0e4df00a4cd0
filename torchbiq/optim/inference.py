"""Lets an optimizer take gradients although it was called under `torch.inference_mode`."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbiq._torch_compat import pytree


class _OrdinaryTensors(TorchFunctionMode):
    """Autograd refuses tensors that were made in inference mode. Each is replaced by an ordinary one on its memory."""

    def __init__(self) -> None:
        super().__init__()
        self.twins: dict[int, tuple[Tensor, Tensor]] = {}  # each with its original, so that the id stays taken

    def _ordinary(self, tensor: Tensor) -> Tensor:
        if not tensor.is_inference():
            return tensor
        if id(tensor) not in self.twins:
            if tensor.layout == torch.strided and not tensor.is_conj() and not tensor.is_neg():
                twin = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
                twin.set_(tensor.untyped_storage(), tensor.storage_offset(), tensor.shape, tensor.stride())
            else:
                twin = tensor.detach().clone()
            self.twins[id(tensor)] = (tensor, twin.requires_grad_(tensor.requires_grad))
        return self.twins[id(tensor)][1]

    def __torch_function__(
        self, function: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = pytree.tree_map_only(Tensor, self._ordinary, (args, kwargs or {}))
        return function(*args, **kwargs)


@contextlib.contextmanager
def as_under_no_grad() -> Iterator[None]:
    """Within this nothing is recorded, but `torch.enable_grad` works."""
    if not torch.is_inference_mode_enabled():
        with torch.no_grad():
            yield
        return
    with torch.inference_mode(False), torch.no_grad(), _OrdinaryTensors():
        yield
