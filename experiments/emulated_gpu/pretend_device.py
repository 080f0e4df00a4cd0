"""A device whose tensors hold real numbers on the CPU, and are as strict about devices as CUDA's.

It goes by the name "meta", since a build of torch without CUDA refuses to name that.
"""

import contextlib
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta", 1)  # not 0, so that code which assumes the first device shows
COPIES = ("copy_", "_to_copy")
INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")  # these take indices on the CPU too

# What `torch.use_deterministic_algorithms` documents as refused on CUDA.
NONDETERMINISTIC = (
    *("avg_pool3d_backward", "_adaptive_avg_pool2d_backward", "_adaptive_avg_pool3d_backward"),
    *("adaptive_max_pool2d_backward", "fractional_max_pool2d_backward", "fractional_max_pool3d_backward"),
    *("max_unpool2d", "max_unpool3d", "grid_sampler_2d_backward", "grid_sampler_3d_backward"),
    *("upsample_linear1d_backward", "upsample_bilinear2d_backward"),
    *("upsample_bicubic2d_backward", "upsample_trilinear3d_backward"),
    *("reflection_pad1d_backward", "reflection_pad2d_backward", "reflection_pad3d_backward"),
    *("nll_loss_forward", "nll_loss2d_forward", "_ctc_loss_backward", "put", "histc"),
)
SOMETIMES_NONDETERMINISTIC = (
    *("median", "nanmedian", "bincount", "cumsum", "scatter_reduce"),
    *("_embedding_bag_backward", "_embedding_bag_dense_backward"),
)
EMBEDDING_BAG_MAX = 2  # its mode


class DeviceError(RuntimeError):
    """What CUDA would refuse."""


class PretendTensor(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {} if held.is_sparse else {"strides": held.stride(), "storage_offset": held.storage_offset()}
        return Tensor._make_wrapper_subclass(cls, held.shape, **layout, dtype=held.dtype, device=DEVICE)

    def __init__(self, held):
        self.held = held

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run_on_held(func, args, kwargs or {})

    # To torch's C++ a wrapper is never sparse.

    def to_sparse(self):
        return PretendTensor(self.held.to_sparse())

    def dense_dim(self):
        return self.held.dense_dim()

    @property
    def layout(self):
        return self.held.layout

    @property
    def is_sparse(self):
        return self.held.is_sparse

    def __repr__(self):
        return f"PretendTensor({self.held!r})"

    def __format__(self, specification):
        return format(self.held, specification)

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise DeviceError("A tensor on the device is no NumPy array.")
        return self.held.numpy(force=True)

    def data_ptr(self):
        return self.held.data_ptr()


def is_the_device(device):
    return device is not None and torch.device(device).type == DEVICE.type


def tensors_in(arguments):
    """torch's pytree would take most of a test's time."""
    for argument in arguments:
        if isinstance(argument, Tensor):
            yield argument
        elif isinstance(argument, list | tuple):
            yield from tensors_in(argument)


def mapped(function, item):
    """With `function` of each tensor in it."""
    if isinstance(item, list | tuple):
        return type(item)([mapped(function, part) for part in item])
    return function(item) if isinstance(item, Tensor) else item


def held(tensor):
    return tensor.held if isinstance(tensor, PretendTensor) else tensor


def has_input_there(args, kwargs):
    return any(isinstance(tensor, PretendTensor) for tensor in tensors_in((*args, *kwargs.values())))


def is_on_the_device(args, kwargs):
    return has_input_there(args, kwargs) or is_the_device(kwargs.get("device"))


def require_one_device(func, name, args, kwargs):
    """Beside a tensor on the device, CUDA takes from the CPU only one without axes."""
    if name in COPIES:
        return
    if name in INDEXING and isinstance(args[0], PretendTensor):
        args = (args[0], *args[2:])
    for tensor in tensors_in((*args, *kwargs.values())):
        if not isinstance(tensor, PretendTensor) and tensor.ndim > 0:
            raise DeviceError(f"{func} got tensors on two devices.")


def is_refused(func, args, kwargs):
    """In deterministic mode."""
    name = func.overloadpacket.__name__.removesuffix("_")
    if name not in SOMETIMES_NONDETERMINISTIC:
        return name in NONDETERMINISTIC
    given = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
    if name in ("median", "nanmedian"):
        return "dim" in given  # it then returns indices too
    if name == "bincount":
        return given.get("weights") is not None
    if name == "cumsum":
        dtype = given.get("dtype") or args[0].dtype
        return dtype.is_floating_point or dtype.is_complex
    if name == "scatter_reduce":
        return given["reduce"] == "prod"
    return given["mode"] == EMBEDDING_BAG_MAX


def run_on_held(func, args, kwargs):
    name = func.overloadpacket.__name__
    has_input = has_input_there(args, kwargs)
    target = kwargs.get("device")
    if not has_input and not is_the_device(target):
        return func(*args, **kwargs)
    if has_input:
        require_one_device(func, name, args, kwargs)
    if torch.are_deterministic_algorithms_enabled() and is_refused(func, args, kwargs):
        raise DeviceError(f"{func} has no deterministic implementation on CUDA.")
    if kwargs.get("generator") is not None:
        raise DeviceError(f"{func} got a generator of the CPU.")

    held_args = mapped(held, args)
    held_kwargs = {key: mapped(held, argument) for key, argument in kwargs.items()}
    if target is not None:
        held_kwargs["device"] = torch.device("cpu")
        if name == "_to_copy":
            held_kwargs.pop("non_blocking", None)
    result = func(*held_args, **held_kwargs)

    if func._schema.is_mutable:
        written = kwargs.get("out", args[0])
        if isinstance(result, Tensor) and written.shape == result.shape:
            return written
    if target is not None and not is_the_device(target):
        return result
    return mapped(lambda tensor: PretendTensor(tensor.resolve_conj().resolve_neg()), result)


class Operations(TorchDispatchMode):
    """Catches those that make a tensor on the device from nothing, or from one on the CPU."""

    def __init__(self, is_lost):
        super().__init__()
        self.is_lost = is_lost

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if self.is_lost() and is_on_the_device(args, kwargs or {}):
            raise DeviceError(f"{func} came after a kernel's fault, which ends all work on the device.")
        if func.overloadpacket.__name__ == "to":  # it arrives whole for a tensor that was made in inference mode
            with self:
                return func.decompose(*args, **(kwargs or {}))
        return run_on_held(func, args, kwargs or {})


class Literals(TorchFunctionMode):
    """torch turns Python's numbers and lists into tensors below dispatch, where "meta" would drop them."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor, torch.asarray) and is_the_device(kwargs.get("device")):
            return func(*args, **kwargs | {"device": getattr(args[0], "device", "cpu")}).to(DEVICE)
        if func is Tensor.new_tensor and isinstance(args[0], PretendTensor):
            return func(args[0].held, *args[1:], **kwargs).to(DEVICE)
        if func in (Tensor.__getitem__, Tensor.__setitem__) and isinstance(args[0], PretendTensor):
            tensor, index, *values = args
            parts = index if isinstance(index, tuple) else (index,)
            index = tuple(torch.tensor(part) if isinstance(part, list) else part for part in parts)
            if values and not isinstance(values[0], Tensor):
                values = [torch.tensor(values[0], dtype=tensor.dtype)]
            return func(tensor, index, *values)
        return func(*args, **kwargs)


def enter_without_inference(self):
    """Inference mode passes composite operations, such as `to`, on whole. Without it they arrive in their parts."""
    self.had_grad = torch.is_grad_enabled()
    torch.set_grad_enabled(not self.mode)


def exit_without_inference(self, *details):
    torch.set_grad_enabled(self.had_grad)


@contextlib.contextmanager
def pretend_device(is_lost=lambda: False):
    """Within this, `tensor.to(device)` works for the device that it yields."""
    methods = {"__enter__": enter_without_inference, "__exit__": exit_without_inference}
    with mock.patch.multiple(torch.inference_mode, **methods), Literals(), Operations(is_lost):
        yield DEVICE
