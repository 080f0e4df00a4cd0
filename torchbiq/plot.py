"""Pictures, with matplotlib from the extra `plot`. Each function draws on `ax`, or on new Axes, and returns it."""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._linalg import eigvalsh
from torchbiq.applications.elasticity import acoustic_tensor
from torchbiq.bounds import Bracket, Intervals
from torchbiq.certificate import Certificate
from torchbiq.eigen.biquadratic import MEigenpair, m_eig
from torchbiq.forms import FormLike, as_form
from torchbiq.spectra.real_pairs import Kind
from torchbiq.spectra.result import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "directions", "margins", "spectrum"]

_BLUE = "#2166ac"
_RED = "#b2182b"
_GREY = "#8c8c8c"
_MARKERS = {Kind.MINIMUM: "v", Kind.SADDLE: "x", Kind.MAXIMUM: "^", Kind.DEGENERATE: "o"}

_CONSTANT_FIELD = 1e-9  # a relative range below this is isotropy, which gets one colour and not contours of rounding
_CONSTANT_PADDING = 0.05  # of such a field's value, on each side of its colour bar
_CONTOUR_LEVELS = 14
_RINGS = 4  # of a polar curve's scale
_RING_LABEL_ANGLE = 20  # degrees
_POLAR_HOLE = 0.25  # of the range: the centre lies this far below the least value, so that the curve never reaches it
_ANGLES = 361  # a degree apart
_RADII = 91
_ON_EQUATOR = 1e-9  # a normal this little below it is drawn where it is
_AXIS_LABEL_RADIUS = 1.07
_VIEW = (-1.12, 1.12)
_MOST_CURVES = 100  # more only darken the picture
_RESIDUAL_FLOOR = 1e-17  # of the largest, so that a residual of 0 shows on a log scale


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("Plots need matplotlib, from torchbiq's extra `plot`: pip install matplotlib") from None


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    require_matplotlib()
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _numpy(tensor: Tensor) -> NDArray[np.float64]:
    return tensor.double().numpy(force=True)


def _signed_field(ax: "Axes", x: NDArray[Any], y: NDArray[Any], values: NDArray[Any], label: str) -> None:
    """Filled contours, blue above zero and red below, with the zero contour drawn."""
    from matplotlib import colormaps, colors, ticker

    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    if high - low <= _CONSTANT_FIELD * max(abs(low), abs(high)):
        values = np.full_like(values, low)
        pad = _CONSTANT_PADDING * abs(low) or 1.0
        low = low - pad
        high = high + pad
    levels = np.asarray(ticker.MaxNLocator(_CONTOUR_LEVELS).tick_values(low, high))
    middles = (levels[1:] + levels[:-1]) / 2
    below = int((middles < 0).sum())
    above = int((middles >= 0).sum())
    shades = [
        *colormaps["Reds"](np.linspace(0.3, 0.85, below)[::-1]),
        *colormaps["Blues"](np.linspace(0.08, 0.85, above)),
    ]
    filled = ax.contourf(
        x, y, values, levels, cmap=colors.ListedColormap(shades), norm=colors.BoundaryNorm(levels, len(shades))
    )
    ax.figure.colorbar(filled, ax=ax, label=label, shrink=0.85)
    if np.nanmin(values) < 0 < np.nanmax(values):
        ax.contour(x, y, values, [0], colors="black", linewidths=1.2)


def directions(A: FormLike, ax: "Axes | None" = None, unit: str | None = None) -> "Axes":
    """The smallest acoustic eigenvalue of one tensor `(m, n, m, n)` over all normals, with the weakest marked.

    For `n = 3` it is an equal-area map of the upper hemisphere, with the zero contour. For `n = 2` it is a
    polar curve, with zero as a dashed circle.

    Args:
        A: one tensor, with n = 2 or 3.
        ax: the axes to draw on; by default new ones.
        unit: for the label, such as "GPa".

    Returns:
        The axes.

    Example:
        >>> ax = tb.plot.directions(tb.gallery.quartz(), unit="GPa")
    """
    form = as_form(A).detach()
    if form.batch_shape or form.n not in (2, 3):
        raise ValueError(f"directions draws one tensor with n = 2 or 3, not one of shape {tuple(form.shape)}.")
    ax = _axes(ax)
    weakest = m_eig(form)
    label = "smallest acoustic eigenvalue" + (f" ({unit})" if unit else "")
    angle = np.linspace(0, 2 * math.pi, _ANGLES)
    normal = _numpy(weakest.y)

    def lowest(*components: NDArray[Any]) -> NDArray[np.float64]:
        return _numpy(eigvalsh(acoustic_tensor(form, np.stack(components, -1)))[..., 0])

    if form.n == 3:
        # Lambert's azimuthal projection.
        radius, angle = np.meshgrid(np.linspace(0, 1, _RADII), angle)
        x = radius * np.cos(angle)
        y = radius * np.sin(angle)
        stretch = np.sqrt(2 - radius**2)
        _signed_field(ax, x, y, lowest(x * stretch, y * stretch, 1 - radius**2), label)
        ax.plot(x[:, -1], y[:, -1], color="black", linewidth=0.8)
        if normal[2] < -_ON_EQUATOR:
            normal = -normal
        mark = normal[:2] / math.sqrt(1 + normal[2])
        ax.text(0, 0, "z", ha="center", va="center")
    else:
        mark = normal * _polar_curve(ax, angle, lowest(np.cos(angle), np.sin(angle)), label)
    ax.text(_AXIS_LABEL_RADIUS, 0, "x", ha="center", va="center")
    ax.text(0, _AXIS_LABEL_RADIUS, "y", ha="center", va="center")
    shown = ", ".join(f"{round(component, 2) + 0.0:.2f}" for component in normal)
    text = f"weakest: {float(weakest.value):.5g}{' ' + unit if unit else ''} along ({shown})"
    ax.plot(*mark, "*", color="gold", markeredgecolor="black", markersize=16, label=text)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0.02), frameon=False)
    ax.set(aspect="equal", xlim=_VIEW, ylim=_VIEW)
    ax.set_axis_off()
    return ax


def _polar_curve(ax: "Axes", angle: NDArray[Any], values: NDArray[Any], label: str) -> float:
    """Draw `values` as radii, from a little below the least of them and zero. Returns the least's radius."""
    from matplotlib import ticker

    low = min(float(values.min()), 0.0)
    high = max(float(values.max()), 0.0)
    centre = low - _POLAR_HOLE * ((high - low) or 1.0)

    def ring(level: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        radius = (level - centre) / (high - centre)
        return radius * np.cos(angle), radius * np.sin(angle)

    top = high if high > low else high + 1
    for level in ticker.MaxNLocator(_RINGS).tick_values(low, top):
        if centre < level <= high:
            x, y = ring(level)
            if level == 0:
                ax.plot(x, y, color="black", linestyle="--", linewidth=0.8)
            else:
                ax.plot(x, y, color="#d0d0d0", linestyle="-", linewidth=0.8)
            ax.text(x[_RING_LABEL_ANGLE], y[_RING_LABEL_ANGLE], f"{level:g}", color="#555555", fontsize="small")
    ax.plot(*ring(values), color=_BLUE, label=label)
    ax.plot(*ring(np.where(values < 0, values, np.nan)), color=_RED, linewidth=2)
    return (float(values.min()) - centre) / (high - centre)


def convergence(
    pair: MEigenpair, ax: "Axes | None" = None, quantity: Literal["residual", "value"] = "residual"
) -> "Axes":
    """The course of every start of one search, by iteration.

    Args:
        pair: from `m_eig(A, trace=True)` of one tensor.
        ax: the axes to draw on; by default new ones.
        quantity: "value" or "residual".

    Returns:
        The axes.

    Example:
        >>> ax = tb.plot.convergence(tb.m_eig(tb.gallery.quartz(), method="lbfgs", starts=4, trace=True))
    """
    if pair.trace is None or pair.value.ndim or quantity not in ("value", "residual"):
        raise ValueError("convergence draws the 'value' or 'residual' of m_eig(A, trace=True) for one tensor.")
    ax = _axes(ax)
    values = _numpy(pair.trace.value)
    residuals = _numpy(pair.trace.residual)
    # A run that has stopped repeats itself to the end; draw it only that far.
    has_changed = np.diff(residuals, prepend=np.nan) != 0
    changes_left = np.cumsum(has_changed[:, ::-1], axis=1)[:, ::-1]
    if quantity == "value":
        curves = values
    else:
        curves = np.maximum(residuals, _RESIDUAL_FLOOR * residuals.max())
    curves = np.where(changes_left > 0, curves, np.nan)
    best = int(np.abs(values[:, -1] - float(pair.value.detach())).argmin())
    ax.plot(curves[:_MOST_CURVES].T, color=_GREY, alpha=0.35, linewidth=0.7)
    ax.plot(curves[best], color=_BLUE, linewidth=2, label=f"best of {len(curves)} starts")
    ax.set(
        xlabel="iteration",
        ylabel=quantity,
        yscale="log" if quantity == "residual" and residuals.max() > 0 else "linear",
    )
    ax.legend(frameon=False)
    return ax


def spectrum(
    pairs: Spectrum | None,
    intervals: Intervals | None = None,
    bracket: Certificate | Bracket | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One tensor's eigenvalues by kind.

    Args:
        pairs: from `m_spectrum` or `z_spectrum`.
        intervals: Gershgorin's row and column intervals, to draw below them.
        bracket: a bracket to mark, as from `certify`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> A = tb.gallery.qi_cui_7_1()
        >>> ax = tb.plot.spectrum(tb.m_spectrum(A), tb.bounds.gershgorin(A))
    """
    if any(part is not None and part.lower.ndim for part in (intervals, bracket)) or (pairs and pairs.count.ndim):
        raise ValueError("spectrum draws the results for one tensor, not for a batch.")
    ax = _axes(ax)
    names = list[str]()
    if intervals is not None:
        for name, ends in (("Gershgorin columns", intervals.columns), ("Gershgorin rows", intervals.rows)):
            ax.hlines(len(names) + np.linspace(-0.3, 0.3, len(ends)), *_numpy(ends).T, color=_GREY, linewidth=2)
            names.append(name)
    if pairs is not None:
        for kind, marker in _MARKERS.items():
            values = _numpy(pairs.values[pairs.kinds == kind])
            if len(values):
                ax.plot(values, np.full(len(values), len(names)), marker, color=_BLUE)
                names.append(kind.name.lower())
    if bracket is not None:
        lower = float(bracket.lower)
        upper = float(bracket.upper)
        ax.axvspan(lower, upper, facecolor=(_RED, 0.2), edgecolor=_RED, label=f"smallest in [{lower:.6g}, {upper:.6g}]")
        ax.legend(frameon=False, loc="upper right")
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="eigenvalue", ylim=(-0.6, len(names) + 0.1))
    ax.use_sticky_edges = False
    ax.grid(axis="x", color="#eeeeee")
    return ax


def margins(first: ArrayLike, second: ArrayLike, values: ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """A field of smallest M-eigenvalues over two loads, with its zero contour.

    Args:
        first, second: the loads, `(a,)` and `(b,)`.
        values: `(a, b)`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> loads = torch.linspace(0, 1, 5)
        >>> ax = tb.plot.margins(loads, loads, 1 - loads[:, None] - loads)
    """
    x, y, field = (_numpy(real_tensor(data, "margins' input")) for data in (first, second, values))
    if x.ndim != 1 or y.ndim != 1 or field.shape != (len(x), len(y)) or min(field.shape) < 2:
        raise ValueError(f"values must have shape (len(first), len(second)), at least 2 × 2, not {field.shape}.")
    ax = _axes(ax)
    _signed_field(ax, x, y, field.T, "smallest M-eigenvalue")
    ax.set(xlabel="first load", ylabel="second load")
    return ax
