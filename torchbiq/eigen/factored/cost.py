"""Whether sweeps over the factors are the cheapest search. These estimates decide the route, never the answer."""

from torchbiq.eigen.factored.search import Kind, kinds
from torchbiq.eigen.starts import default_count
from torchbiq.forms import FactoredForm

# Sweeps of one run, summed over a typical search. Minima of a positive sum are many and near each other in value.
_SWEEPS_FOR_MAXIMUM = 300
_SWEEPS_FOR_MINIMUM = 3000
_DISPATCH_FLOPS = 2e4  # what the small operations around one such sweep cost
_CHOLESKY_SLOWDOWN = 10  # of a small factorisation, beside a matrix product of as many operations
_LBFGS_ITERATIONS = 100  # of one start of the general search
_NATIVE_ITERATIONS = 30  # the same in the native kernels, which give up on a start sooner
_EXPANSION_FLOPS = 4  # for each factor and dense entry: two operations, in float64


def sweep_flops(form: FactoredForm, sign: int) -> float:
    """Of the search by sweeps, for one form of a flat batch."""
    present = set(kinds(form, sign).unique().tolist())
    count = form.factors.shape[1]
    passes = 4 * form.stored + _DISPATCH_FLOPS
    if present <= {Kind.NEGATIVE, Kind.SINGULAR}:
        return _SWEEPS_FOR_MAXIMUM * passes
    solves = 0.0
    for size in (form.m, form.n):
        order = min(size, count)
        solves += 2 * count * size * order + _CHOLESKY_SLOWDOWN * order**3 / 3
    return _SWEEPS_FOR_MINIMUM * (passes + solves)


def expansion_flops(form: FactoredForm) -> float:
    """Of building the dense matrix of one form."""
    return _EXPANSION_FLOPS * form.stored * form.m * form.n


def general_flops(form: FactoredForm, packed_entries: int | None) -> float:
    """Of the search that serves every form: in the native kernels, if they would hold `packed_entries`."""
    starts = default_count(form.m + form.n, form.cost)
    if packed_entries is not None:
        return expansion_flops(form) + starts * _NATIVE_ITERATIONS * 4 * packed_entries
    expansion = expansion_flops(form) if form._dense_is_cheaper else 0
    return expansion + starts * _LBFGS_ITERATIONS * (form.cost + _DISPATCH_FLOPS)
