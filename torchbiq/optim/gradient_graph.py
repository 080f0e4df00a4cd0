"""A loss's gradient with its own graph, from which autograd gives products with the Euclidean Hessian."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbiq._torch_compat import is_once_differentiable
from torchbiq.optim.layout import Layout


class KeepingGraph(TorchFunctionMode):
    """Within this, `backward()` frees nothing."""

    def __torch_function__(
        self, function: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in (Tensor.backward, torch.autograd.backward):
            kwargs = kwargs | {"retain_graph": True}
        return function(*args, **kwargs)


class GradientGraph:
    """That of a `loss` in its `leaves`. Without a second derivative, this or `times` raises RuntimeError."""

    def __init__(self, loss: Tensor, leaves: Sequence[Tensor], layout: Layout, batch: Sequence[int]) -> None:
        self.leaves = leaves
        self.layout = layout
        self.batch = batch
        # A function that is differentiable only once says so only if what flows into it needs a gradient.
        weights = torch.ones_like(loss, requires_grad=True)
        with torch.enable_grad():
            self.gradients = torch.autograd.grad(loss, leaves, weights, create_graph=True, materialize_grads=True)
            self.gradients = tuple(gradient.to_dense() for gradient in self.gradients)
        if is_once_differentiable(self.gradients):
            raise NotImplementedError("A function in the loss is marked `once_differentiable`.")

    def times(self, vector: Tensor) -> Tensor:
        """The Hessian times a `vector` `(1, S, d)`."""
        pairs = zip(self.gradients, self.layout.split(vector, self.batch), strict=True)
        varying = [(gradient, part) for gradient, part in pairs if gradient.requires_grad]
        if not varying:
            return torch.zeros_like(vector)
        gradients, parts = zip(*varying, strict=True)
        images = torch.autograd.grad(gradients, self.leaves, parts, retain_graph=True, materialize_grads=True)
        return self.layout.join(images, vector.shape[1], like=vector)
