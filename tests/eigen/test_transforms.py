"""The searches under torch's transforms, against the plain call and its reverse-mode derivatives."""

import io
import itertools

import pytest
import torch
from torch.autograd import forward_ad

import torchbiq as tb
from tests.support import close, randn, unit

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
STARTS, PENALTY = (unit(9, 3), unit(9, 4)), tb.nn.DefinitenessPenalty(0.5)


def of_pair(pair):
    return pair.value + pair.x[..., 0] * pair.x[..., 1]


#: name: (a scalar function of a tensor, that tensor's shape)
LOSSES = {
    "value": (lambda A: tb.m_eig(A).value, (3, 3, 3, 3)),
    "vectors": (lambda A: of_pair(tb.m_eig(A, "largest", starts=STARTS, tol=1e-12)), (3, 4, 3, 4)),
    "symmetric": (
        lambda T: of_pair(
            tb.z_eig(
                T + T.permute(1, 2, 0) + T.permute(2, 0, 1) + T.mT + T.transpose(0, 1) + T.transpose(0, 2), starts=40
            )
        ),
        (3, 3, 3),
    ),
    "penalty": (PENALTY, (4, 2, 4, 2)),
}
every_loss = pytest.mark.parametrize(("loss", "shape"), LOSSES.values(), ids=LOSSES)


def plainly(loss, A):
    value = loss(A := A.clone().requires_grad_())
    return value.detach(), torch.autograd.grad(value, A)[0]


@every_loss
def test_func_and_forward_mode(loss, shape):
    batch, tangent = randn(3, *shape), randn(*shape, seed=1)
    values, slopes = map(torch.stack, zip(*(plainly(loss, A) for A in batch), strict=True))
    close(torch.func.grad(loss)(batch[0]), slopes[0], 1e-7)
    close(torch.func.vmap(loss, in_dims=-1)(batch.movedim(0, -1)), values, 1e-8)
    close(torch.func.vmap(torch.func.grad(loss))(batch), slopes, 1e-7)
    close(torch.func.jvp(loss, (batch[0],), (tangent,))[1], (slopes[0] * tangent).sum(), 1e-7)
    with forward_ad.dual_level(), torch.no_grad():
        close(
            forward_ad.unpack_dual(loss(forward_ad.make_dual(batch[0], tangent))).tangent,
            (slopes[0] * tangent).sum(),
            1e-7,
        )
    close(loss(batch[0]), values[0], 1e-8)  # nothing of a transform stays behind in a layer


@every_loss
def test_higher_derivatives_beside_differences(loss, shape):
    A, tangent = randn(*shape), randn(*shape, seed=1)
    derivatives = [lambda t: loss(A + t * tangent)]
    for _ in range(3):
        derivatives.append(lambda t, f=derivatives[-1]: torch.func.jvp(f, (t,), (torch.ones_like(t),))[1])
    step = torch.tensor(1e-5, dtype=torch.float64)
    for lower, higher in itertools.pairwise(derivatives[1:]):
        torch.testing.assert_close(higher(0 * step), (lower(step) - lower(-step)) / (2 * step), rtol=1e-4, atol=1e-4)


@every_loss
@pytest.mark.slow
def test_one_graph_and_export(loss, shape):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.loss = loss

        def forward(self, A):
            return self.loss(2 * A)

    file = io.BytesIO()
    torch.export.save(torch.export.export(Model(), (randn(*shape, seed=5),)), file)
    compiled, exported = torch.compile(Model(), fullgraph=True, backend="aot_eager"), torch.export.load(file)
    for model in (compiled, exported.module(), exported.run_decompositions().module()):
        for seed in (0, 1):
            torch.testing.assert_close(
                plainly(model, randn(*shape, seed=seed)), plainly(Model(), randn(*shape, seed=seed))
            )


@pytest.mark.slow
def test_whole_results_batches_and_precision():
    A = randn(2, 5, 2, 3, 2, 3).float()
    expected, compiled = tb.m_eig(A), torch.compile(tb.m_eig, fullgraph=True, backend="aot_eager")
    for found in (torch.func.vmap(tb.m_eig)(A), compiled(A)):
        torch.testing.assert_close(vars(found), vars(expected))
    close(compiled(A[:, :3]).value, expected.value[:, :3], 1e-6)
    assert torch.func.vmap(tb.m_eig)(A[:, :0]).x.shape == (2, 0, 2)
    assert torch.func.grad(lambda A: of_pair(tb.m_eig(A)))(tb.gallery.isotropic(1.0, 1.0)).abs().max() < 10
    with pytest.raises(ValueError, match="NaN"):
        compiled(A * torch.nan)


@pytest.mark.parametrize(
    "call",
    [
        lambda X: tb.m_eig(tb.covariance(X)).value,
        lambda X: tb.nn.DefinitenessPenalty(1.0)(tb.covariance(X)),
        lambda X: tb.m_eig(X.view(3, 3, 3, 3), all_starts=True).value,
        lambda X: tb.applications.elasticity.localization(X.view(3, 3, 3, 3)).normal[0],
    ],
)
def test_what_cannot_work_raises(call):
    X = randn(9, 3, 3)
    with pytest.raises(NotImplementedError, match="dense tensor"):
        torch.func.grad(call)(X)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="dense tensor"):
        call(forward_ad.make_dual(X, X))
