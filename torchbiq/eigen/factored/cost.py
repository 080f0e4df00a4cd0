"""What the searches of one factored form cost, in operations of a float32 matrix product.

The numbers are fitted to timings from 8 × 8 to 700 × 700. They decide the route, never whether an answer is valid.
"""

from torchbiq.eigen.factored.search import Kind, kinds
from torchbiq.eigen.starts import default_count
from torchbiq.forms import FactoredForm

# The sweeps of all runs together. The minima of a positive sum are many, unless one side is short.
_SWEEPS_FOR_MAXIMUM = 1000
_SWEEPS_FOR_MINIMUM = 6000
_FEWEST_SWEEPS = 300
_SIDE_WITH_MANY_MINIMA = 16

# What the small operations between the products cost.
_OVERHEAD_FOR_MAXIMUM = 6e8
_OVERHEAD_FOR_MINIMUM = 2e9
_OVERHEAD_OF_STEP = 2e4

_CHOLESKY_SLOWDOWN = 10  # of a small factorisation, beside a matrix product of as many operations
_LBFGS_ITERATIONS = 300  # of one start of the general search, which converges slowly on a decaying spectrum
_NATIVE_ITERATIONS = 30  # the native kernels give up on a start sooner, and work from the cache
_DOUBLE_PRECISION_FLOPS = 4  # for a product and a sum in float64


def sweep_flops(form: FactoredForm, sign: int) -> float:
    """Of the search by sweeps, for the costliest kind in a flat batch."""
    present = set(kinds(form, sign).unique().tolist())
    passes = 4 * form.stored + _OVERHEAD_OF_STEP
    if present == {Kind.SINGULAR}:
        return _OVERHEAD_FOR_MAXIMUM / 2 + passes
    if present <= {Kind.NEGATIVE, Kind.SINGULAR}:
        return _OVERHEAD_FOR_MAXIMUM + _SWEEPS_FOR_MAXIMUM * passes

    count = form.factors.shape[1]
    solves = 0.0
    for size in (form.m, form.n):
        order = min(size, count)
        solves += 2 * count * size * order + _CHOLESKY_SLOWDOWN * order**3 / 3
    crowding = min(1, min(form.m, form.n) / _SIDE_WITH_MANY_MINIMA) ** 2
    return _OVERHEAD_FOR_MINIMUM + max(_FEWEST_SWEEPS, crowding * _SWEEPS_FOR_MINIMUM) * (passes + solves)


def expansion_flops(form: FactoredForm) -> float:
    """Of building the dense matrix."""
    return _DOUBLE_PRECISION_FLOPS * form.stored * form.m * form.n


def general_flops(form: FactoredForm, packed_entries: int | None) -> float:
    """Of the search that serves every form: in the native kernels, if they would hold `packed_entries`."""
    starts = default_count(form.m + form.n, form.cost)
    if packed_entries is not None:
        return expansion_flops(form) + starts * _NATIVE_ITERATIONS * 4 * packed_entries
    expansion = expansion_flops(form) if form._dense_is_cheaper else 0
    return expansion + starts * _LBFGS_ITERATIONS * (form.cost + _OVERHEAD_OF_STEP)
