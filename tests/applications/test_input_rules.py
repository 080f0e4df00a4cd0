"""Every function of `applications` takes the same kinds of input, and treats them the same way."""

import dataclasses
import inspect

import pytest
import torch

import torchbiq as tb
from tests.support import close
from torchbiq import applications
from torchbiq.applications import curvature, elasticity, graphs, quantum, statistics


def whole(*shape):
    """Small whole numbers, which every dtype holds exactly."""
    return torch.randint(1, 5, shape, generator=torch.Generator().manual_seed(0)).double()


STIFFNESS = tb.from_voigt(whole(6, 6) + whole(6, 6).T + 30 * torch.eye(6))
RIEMANN, MATRIX = curvature.constant_curvature(torch.eye(2).double(), 2.0), whole(4, 4) + whole(4, 4).T
EDGES, F = [(0, 0, 1, 1), (0, 1, 2, 0)], whole(3, 3) + 9 * torch.eye(3)
#: function: (its first array, the other arguments). A tensor of order 4 may also be sparse or a Form.
CALLS = {
    elasticity.acoustic_tensor: (STIFFNESS, lambda f, A: f(A, [1, 2, 2])),
    elasticity.wave_speeds: (STIFFNESS, lambda f, A: f(A, [1, 2, 2], 2)),
    elasticity.prestressed: (STIFFNESS, lambda f, A: f(A, torch.eye(3).double())),
    elasticity.tangent: (F, lambda f, F: f(elasticity.hencky(1.0, 1.0), F)),
    **dict.fromkeys(
        (elasticity.born_stability, elasticity.moduli, elasticity.localization, tb.to_voigt), (STIFFNESS, None)
    ),
    curvature.constant_curvature: (MATRIX, None),
    **dict.fromkeys((curvature.orthonormal_form, curvature.m_eigenvalues, curvature.sectional_range), (RIEMANN, None)),
    **dict.fromkeys(
        (quantum.real_form, quantum.product_extreme, quantum.block_positivity), (MATRIX, lambda f, H: f(H, (2, 2)))
    ),
    quantum.complex_vector: (whole(4), None),
    statistics.separable_directions: (whole(9, 2, 3), None),
    graphs.matching_scores: (MATRIX, lambda f, first: f(first, first, 2.0)),
    graphs.match: (whole(3, 3, 3, 3), None),
    **dict.fromkeys((graphs.adjacency, graphs.laplacian), (whole(2), lambda f, weights: f(EDGES, (3, 2), weights))),
}
UNBATCHED = (graphs.matching_scores, graphs.match, graphs.adjacency, graphs.laplacian)
WITHOUT_ARRAYS = {"ellipticity_limit", "hencky", "mooney_rivlin", "neo_hookean", "ogden", "st_venant_kirchhoff"}


def floats(result):
    """The real tensors in a result. The first is its main one."""
    if isinstance(result, tb.Form):
        return [result.to_dense()]
    if isinstance(result, torch.Tensor):
        return [result.real] if result.is_floating_point() or result.is_complex() else []
    if dataclasses.is_dataclass(result):
        result = [getattr(result, field.name) for field in dataclasses.fields(result)]
    return [tensor for item in result for tensor in floats(item)] if isinstance(result, list | tuple) else []


def test_every_function_is_covered():
    modules = [getattr(applications, name) for name in applications.__all__]
    public = {name for module in modules for name in module.__all__ if inspect.isfunction(getattr(module, name))}
    assert public - WITHOUT_ARRAYS == {function.__name__ for function in CALLS} - {"to_voigt"}


@pytest.mark.sweep
@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_the_input_rules(function):
    given, arrange = CALLS[function]

    def call(data):
        return floats(arrange(function, data) if arrange else function(data))

    untouched = given.clone()
    expected = call(given)[0]
    double = [given.numpy(), given.tolist(), given.long(), given.clone().requires_grad_()]
    single = [given.float(), given.half(), given.bfloat16(), given.float().numpy()]
    if given.ndim == 4:
        double += [given.to_sparse(), tb.as_form(given), tb.as_form(given.to_sparse())]
        single += [tb.as_form(given.float())]
    if function is curvature.m_eigenvalues:  # slow, and it enters by orthonormal_form
        double, single = double[-1:], single[1:2]
    for kinds, dtype in ((double, torch.float64), (single, torch.float32)):
        for data in kinds:
            found = call(data)
            assert {type(tensor) for tensor in found} == {torch.Tensor}
            assert {tensor.dtype for tensor in found} == {
                torch.float64 if function is quantum.block_positivity else dtype
            }
            close(found[0], expected, 1e-4 * max(1, float(expected.abs().max())))
    with torch.autocast("cpu"):
        torch.testing.assert_close(call(given.float())[0].double(), expected, rtol=1e-4, atol=1e-4)
    assert torch.equal(given, untouched)
    if function not in UNBATCHED:
        batch = call(given.expand(2, 3, *given.shape))[0]
        assert batch.shape == (2, 3, *expected.shape)
        close(batch, expected, 1e-6 * max(1, float(expected.abs().max())))
        assert len(call(given.expand(0, *given.shape))[0]) == 0
    for bad in (torch.nan, torch.inf):
        with pytest.raises(ValueError, match="NaN or infinity"):
            call(given.flatten().index_fill(0, torch.tensor(0), bad).view_as(given))
    with pytest.raises(TypeError):
        call("words")
    with pytest.raises(ValueError, match="shape"):
        call(given.new_ones(5))
