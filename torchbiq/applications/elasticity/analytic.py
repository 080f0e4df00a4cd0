"""Tells the energies that can have no kink, and so need not be probed for one."""

from typing import Any

from torch import Tensor

from torchbiq._torch_compat import TorchDispatchMode, pytree

# ATen's names. Each is analytic wherever autograd's derivatives of it are finite. One that is missing only costs time.
_ARITHMETIC = "add sub rsub mul div neg reciprocal pow sqrt rsqrt addcmul addcdiv lerp sum mean prod cumsum trace"
_FUNCTIONS = "exp expm1 log log1p sin cos tan atan sinh cosh tanh erf sigmoid softplus silu gelu"
_MATRICES = "mm bmm mv dot addmm addmv baddbmm linalg_cross linalg_inv_ex _linalg_solve_ex _linalg_check_errors"
_COPIES = "clone copy cat stack index index_select repeat flip roll constant_pad_nd diag_embed tril triu"
_RESHAPES = "_unsafe_view squeeze unsqueeze transpose t"  # those that do not count as views
_CONSTANTS = "zeros_like ones_like full_like new_zeros new_ones new_full new_empty fill zero lift_fresh_copy"
_ANALYTIC = frozenset(" ".join((_ARITHMETIC, _FUNCTIONS, _MATRICES, _COPIES, _RESHAPES, _CONSTANTS)).split())


def _is_analytic(func: Any, kwargs: dict[str, Any], result: Any) -> bool:
    name = func.overloadpacket.__name__.rstrip("_")
    if name == "_to_copy":  # a cast to whole numbers is a step
        return result.is_floating_point()
    return (func.is_view or name in _ANALYTIC) and kwargs.get("rounding_mode") is None


class OperationCheck(TorchDispatchMode):
    """Notes whether every operation on real numbers is analytic. It sees those inside TorchScript too."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.is_analytic = True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        tensors = [leaf for leaf in pytree.tree_leaves(args) if isinstance(leaf, Tensor)]
        if any(tensor.is_floating_point() or tensor.is_complex() for tensor in tensors):
            self.is_analytic &= _is_analytic(func, kwargs, result)
        return result
