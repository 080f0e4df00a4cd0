import pytest
import torch

import torchbiq as tb
from tests.support import close, orthogonal, randn

METHODS = ["auto", "lbfgs", "cg", "sshopm"]


@pytest.mark.parametrize("method", METHODS)
def test_published_extremes(method):
    for name, low, high in (
        ("4.1", -0.87298514, 0.87298514),
        ("4.2", -1.0953517, 0.88932201),
        ("4.4", -8.846335, 7.259484),
    ):
        for which, expected in (("smallest", low), ("largest", high)):
            pair = tb.z_eig(1e-9 * tb.gallery.load(f"zeng-zhou-{name}"), which, method)
            close(pair.value / 1e-9, expected, 1e-6)
            assert pair.converged


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_matrices_agrees_with_eigh(method):
    M = tb.symmetrize_tensor(randn(2, 3, 5, 5), 2)
    pair = tb.z_eig(M, method=method, order=2)
    close(pair.value, torch.linalg.eigvalsh(M)[..., 0])
    close((M @ pair.x[..., None])[..., 0], pair.value[..., None] * pair.x, 1e-8)


@pytest.mark.parametrize("order", [3, 5, 6])
def test_a_planted_orthogonal_tensor(order):
    Q, weights = orthogonal(4), torch.tensor([1.0, 2, 3, 4], dtype=torch.float64)
    T = sum(w * torch.einsum(",".join("abcdef"[:order]), *[q] * order) for w, q in zip(weights, Q, strict=True))
    pair = tb.z_eig(T, "largest")
    close(pair.value, 4)
    close((pair.x @ Q[3]) ** order, 1)
    assert tb.z_eig(T.float()).x.dtype == torch.float32


def test_the_fixed_shift_is_the_papers_iteration():
    T, x = tb.gallery.zeng_zhou_4_2(), torch.tensor([0.6, 0.0, 0.8], dtype=torch.float64)
    pair = tb.z_eig(T, "largest", "sshopm", starts=x, shift=2.0, max_iter=1)
    close(pair.x, torch.nn.functional.normalize(T @ x @ x @ x + 2 * x, dim=0))
    assert pair.status == tb.Status.MAX_ITER


def test_edges():
    assert tb.z_eig(torch.zeros(0, 3, 3, 3), order=3).x.shape == (0, 3)
    close(tb.z_eig(torch.zeros(3, 3, 3)).value, 0)
    close(tb.z_eig(torch.full((1, 1, 1), 2.0)).value, -2)
    with pytest.raises(ValueError, match="order="):
        tb.z_eig(torch.zeros(2, 3, 3))
