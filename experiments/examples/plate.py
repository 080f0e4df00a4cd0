"""Compresses a plate with a hole in felupe until it loses strong ellipticity, proving every quadrature point."""

import felupe
import numpy as np
import torch
from matplotlib.collections import PolyCollection
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

import torchbiq as tb
from experiments.examples.options import parse

RADIUS = 0.35  # of the hole
STEP = 0.005  # of the shortening
MAX_STEPS = 60


def quarter_plate(cells):
    """The unit square less a quarter circle at the origin, in rings that are finer at the hole."""
    mesh = felupe.Rectangle(n=(cells + 1, 2 * cells + 1))
    outward = mesh.points[:, :1] ** 1.5
    angle = mesh.points[:, 1] * np.pi / 2
    ray = np.stack([np.cos(angle), np.sin(angle)], 1)
    from_hole = (1 - outward) * RADIUS * ray
    from_edge = outward * ray / ray.max(1, keepdims=True)
    mesh.update(points=from_hole + from_edge)
    return mesh


def compress(mesh):
    """Each shortening, with its displacements and its tangents `(3, 3, 3, 3, points, cells)`."""
    field = felupe.FieldContainer([felupe.FieldPlaneStrain(felupe.RegionQuad(mesh), dim=2)])
    material = felupe.Hyperelastic(felupe.saint_venant_kirchhoff, mu=1.0, lmbda=1.5)
    solid = felupe.SolidBody(material, field)
    boundaries = felupe.dof.symmetry(field[0], axes=(True, True))
    boundaries["top"] = felupe.Boundary(field[0], fy=1.0, skip=(True, False))
    step = felupe.Step([solid], ramp={boundaries["top"]: -STEP * np.arange(1, MAX_STEPS)}, boundaries=boundaries)
    for count, _ in enumerate(step.generate(x0=field, verbose=False), 1):
        yield STEP * count, field[0].values.copy(), solid.evaluate.hessian(field)[0]


def draw(mesh, history, displacement, cert, path):
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    margins = cert.lower.amin(0).numpy()
    colours = TwoSlopeNorm(0, min(margins.min(), -0.2), 1)
    cells = PolyCollection((mesh.points + displacement)[mesh.cells], array=margins, cmap="RdBu", norm=colours)
    cells.set(edgecolor=np.where(margins < 0, "red", "0.6"), linewidth=np.where(margins < 0, 1.2, 0.2))
    left.add_collection(cells)
    shortening, _ = history[-1]
    left.set(xlim=(0, 1.15), ylim=(0, 1), aspect="equal", title=f"Shortened by {shortening:.1%}; lost in the red cells")
    figure.colorbar(cells, label="least proved margin in the cell / μ")
    right.plot(*zip(*history, strict=True), marker=".")
    right.axhline(0, color="0.5", linewidth=0.8)
    right.set(xlabel="shortening", ylabel="least margin / μ", title="The weakest quadrature point")
    figure.savefig(path, dpi=130)


def main(quick, picture):
    mesh = quarter_plate(5 if quick else 16)
    history = []
    for shortening, displacement, tangents in compress(mesh):
        A = torch.from_numpy(tangents).movedim((0, 1, 2, 3), (-4, -3, -2, -1))
        cert = tb.certify(A)
        assert tb.verify(A, cert).all()
        elliptic = int((cert.verdict == tb.Verdict.POSITIVE_DEFINITE).sum())
        lost = int((cert.verdict == tb.Verdict.NOT_PSD).sum())
        margin = float(cert.lower.min())
        history.append((shortening, margin))
        print(f"{shortening:6.1%}: margin {margin:7.4f}; {elliptic} points elliptic, {lost} not")
        if lost:
            draw(mesh, history, displacement, cert, picture)
            return shortening, cert
    raise RuntimeError("The plate stayed elliptic.")


if __name__ == "__main__":
    main(*parse(__doc__, "plate.png"))
