"""Forms with only squared terms on one side, which are a set of eigenvalue problems: Ling Theorem 3.3 (ii)."""

import torch
from torch import Tensor

from torchbiq._checks import locate
from torchbiq._runtime import isolated
from torchbiq.bounds.bracket import EPS, Bracket, Scaled, densify, safe_lowest
from torchbiq.forms import Form, FormLike, SparseForm
from torchbiq.forms.dense_kernels import symmetric_part


def block_bytes(form: Form) -> int:
    size = form.m * form.n
    return 32 * size * (max(form.m, form.n) if isinstance(form, SparseForm) else size)


def recognise(form: Form) -> Tensor:
    """`(P, 2)`: whether each form has only squares of x, and whether only squares of y."""
    if isinstance(form, SparseForm):
        i, j, k, l = form.indices.unbind(1)
        return torch.stack([((a == b) | (form.values == 0)).all(1) for a, b in ((i, k), (j, l))], 1)
    present = symmetric_part(form.to_dense()) != 0
    pairs = present.any(4).any(2), present.any(3).any(1)
    return torch.stack([~pair.triu(1).flatten(1).any(1) for pair in pairs], 1)


def solve_blocks(form: Form, side: int) -> dict[str, Tensor]:
    """The minimum of forms with only squares of x (`side` 0) or of y (1): the lowest of one matrix for each."""
    count, size = (form.m, form.n) if side == 0 else (form.n, form.m)
    if isinstance(form, SparseForm):
        own, row, column = (form.indices[:, axis] for axis in (side, 1 - side, 3 - side))
        blocks = form.values.new_zeros(len(own), count * size * size)
        blocks = blocks.scatter_add_(1, (own * size + row) * size + column, form.values).view(-1, count, size, size)
        error = 4 * EPS * form.values.norm(dim=1)
    else:
        entries, error = densify(form)
        blocks = entries.diagonal(dim1=1 + side, dim2=3 + side).movedim(-1, 1)
        error = error * (form.m + form.n)
    blocks = (blocks + blocks.mT) / 2
    lower, best = safe_lowest(torch.linalg.eigvalsh(blocks), error[:, None]).min(1)
    vector = torch.linalg.eigh(blocks[torch.arange(len(best), device=best.device), best]).eigenvectors[..., 0]
    axis = (torch.arange(count, device=best.device) == best[:, None]).to(vector)
    x, y = (axis, vector) if side == 0 else (vector, axis)
    return {"lower": lower, "x": x, "y": y, "guarantee": torch.zeros_like(lower)}


def _solve(form: Form) -> dict[str, Tensor]:
    sides = recognise(form)
    blank = {"lower": (), "x": (form.m,), "y": (form.n,), "guarantee": ()}
    found = {key: form.scale.new_zeros(len(sides), *shape) for key, shape in blank.items()}
    for side, mask in enumerate((sides[:, 0], sides[:, 1] & ~sides[:, 0])):
        for key, tensor in solve_blocks(form.select(mask), side).items():
            found[key][mask] = tensor
    return found | {"bad": ~sides.any(1)}


@isolated
@torch.no_grad()
def squared_terms(A: FormLike) -> Bracket:
    """The exact minimum of a form `(..., m, n, m, n)` in which x, or y, appears only as squares `x[i]²`."""
    batch = Scaled(A)
    found = batch.solve(_solve, block_bytes(batch.form), "squared_terms")
    bad = batch.shaped(found.pop("bad"))
    if bad.any():
        raise ValueError(f"A has mixed terms in both x and y{locate(bad)}. certify takes any form.")
    return batch.bracket(Bracket, found)
