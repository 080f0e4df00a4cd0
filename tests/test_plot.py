import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchbiq as tb
from tests.support import close


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(("name", "contour_sets"), [("quartz", 1), ("bcc-titanium", 2), ("isotropic", 1)])
def test_the_hemisphere_marks_the_weakest_normal_and_draws_zero_if_it_is_crossed(ax, name, contour_sets):
    A = tb.gallery.load(name)
    assert tb.plot.directions(A, ax) is ax
    (mark,) = ax.lines[-1].get_xydata()
    normal = [*(mark * np.sqrt(2 - mark @ mark)), 1 - mark @ mark]
    close(torch.linalg.eigvalsh(tb.applications.elasticity.acoustic_tensor(A, normal))[0], tb.m_eig(A).value)
    assert len(ax.collections) == contour_sets


def test_the_polar_curve_is_nearest_the_centre_at_its_mark(ax):
    tb.plot.directions(tb.from_voigt([[4.0, 5, 0], [5, 4, 0], [0, 0, 2]]), ax)
    close(np.linalg.norm(ax.lines[-1].get_xydata()), np.linalg.norm(ax.lines[-3].get_xydata(), axis=1).min())


def test_convergence_spectrum_and_margins(ax):
    A = tb.gallery.qi_cui_3_3()
    curve = tb.plot.convergence(tb.m_eig(A, trace=True), ax, "value").lines[-1].get_ydata()
    close(curve[np.isfinite(curve)][-1], -1)
    drawn = tb.plot.spectrum(tb.m_spectrum(A), tb.bounds.gershgorin(A), tb.certify(A), Figure().subplots())
    close(sorted(np.concatenate([line.get_xdata() for line in drawn.lines])), [-1, -1, 0, 0, 0, 0, 1, 1])
    field = tb.plot.margins([0, 1, 2], [0, 1], [[-1, -1], [1, 1], [3, 3]], Figure().subplots())
    close(field.collections[-1].get_paths()[0].vertices[:, 0], 0.5)
    with pytest.raises(ValueError, match="trace=True"):
        tb.plot.convergence(tb.m_eig(A))


def test_without_matplotlib_it_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra `plot`"):
        tb.plot.directions(tb.gallery.quartz())
