"""Stores what a release writes and what it offers, for `test_promises.py` to hold later code to.

Run it with the release first on the path, and name a new folder:

    PYTHONPATH=path/to/release python -P tests/released/record.py tests/released/COMMIT
"""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path

import torch

import torchbiq as tb
from torchbiq import estimators
from torchbiq.applications import curvature, elasticity, graphs, quantum, statistics
from torchbiq.cli import main
from torchbiq.cli.arguments import build_parser
from torchbiq.manifolds import geoopt

#: Import paths that the manual shows, though no `__all__` lists them.
SHOWN = {
    "torchbiq.bounds.bracket": ["Bracket", "Scaled", "densify", "safe_lowest"],
    "torchbiq.forms.base": ["BiquadraticKernel"],
    "torchbiq.forms.unfolding": ["unfolded"],
    "torchbiq.certificate": ["Argument", "Proof"],
    "torchbiq.cli": ["main"],
    "torchbiq.estimators": ["SeparableDiscriminant", "SeparablePCA"],
}
COMMANDS = [
    "certify gallery:quartz gallery:bcc-titanium",
    "eig gallery:qi-cui-3.3",
    "eig gallery:zeng-zhou-4.2 --largest",
    "spectrum gallery:zeng-zhou-4.1",
    "classify gallery:qi-cui-7.1",
]
OPTIMIZERS = ("RiemannianLBFGS", "RiemannianCG", "PAM", "EquationCG")
FORMS = {
    "dense": tb.as_form,
    "coo": lambda entries: entries.to_sparse(),
    "sparse": tb.SparseForm,
    "factored": tb.FactoredForm,
    "covariance": tb.covariance,
    "negated covariance": lambda samples: -tb.covariance(samples),
}


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def certified_inputs():
    """For each name, the key in `FORMS`, its arguments and the options of `certify`."""
    wide = tb.identity(3, 7)
    wide[:3, :3, :3, :3] = tb.gallery.choi()
    blocks = randn(21, 21, 21) * (randn(21, 21, 21, seed=1) > 1.5)
    i, j, l = blocks.nonzero().T
    repeated = torch.randint(2, (4, 40), generator=torch.Generator().manual_seed(0))
    return {
        "gershgorin": ("dense", [tb.gallery.qi_cui_3_3()], {}),
        "gershgorin-coo": ("coo", [tb.gallery.qi_cui_3_3()], {}),
        "squares": ("covariance", [randn(3, 4, 4)], {}),
        "blocks-in-x": ("sparse", [torch.stack([i, j, i, l]), blocks[i, j, l], (21, 21)], {}),
        "blocks-in-y": ("sparse", [torch.stack([j, i, l, i]), blocks[i, j, l], (21, 21)], {}),
        "multiplier": ("dense", [tb.gallery.quartz()], {}),
        "multiplier-batch": ("dense", [randn(2, 3, 2, 3, 2, 3).float()], {"until": "verdict"}),
        "multiplier-tiny": ("dense", [1e-200 * randn(3, 3, 3, 3)], {"tol": 1e-10}),
        "multiplier-repeated": ("sparse", [repeated, randn(40), (2, 2)], {}),
        "multiplier-repeated-float32": ("sparse", [repeated, randn(40).float(), (2, 2)], {}),
        "multiplier-mixed-signs": ("factored", [randn(8, 6, 3, 4), randn(8, 6, seed=1)], {}),
        "multiplier-factored-float32": ("factored", [randn(6, 3, 3).float(), randn(6, seed=1).float()], {}),
        "multiplier-covariance": ("covariance", [randn(4, 40, 3, 4) + 10], {"tol": 1e-10}),
        "multiplier-covariance-float32": ("negated covariance", [(randn(40, 3, 4) + 10).float()], {}),
        "gram": ("dense", [tb.gallery.choi()], {}),
        "cells": ("dense", [wide], {"tol": 1e-3}),
    }


def singular_pair(kind, start):
    """Parameters at `start`, and a closure for three top singular pairs, or for cubic equations."""
    matrix, root = randn(3, 4, 3), randn(3, 7, seed=3) / 2
    if kind == "EquationCG":
        params = [block.clone() for block in start]
        return params, lambda: (error := torch.cat(params, -1) - root) + 0.2 * error**3
    params = [geoopt.ManifoldParameter(block.clone(), manifold=tb.manifolds.Sphere()) for block in start]
    return params, lambda: torch.einsum("bi,bij,bj->b", params[0], matrix, params[1])


def optimizer_run(kind):
    start = [torch.nn.functional.normalize(randn(3, size, seed=size), dim=-1) for size in (4, 3)]
    params, closure = singular_pair(kind, start)
    optimizer = getattr(tb.optim, kind)(params, max_iter=3)
    optimizer.step(closure)
    return optimizer, params, closure


def optimizer_state(kind):
    optimizer, params, closure = optimizer_run(kind)
    saved = pickle.loads(pickle.dumps({"state": optimizer.state_dict(), "params": [p.data for p in params]}))
    optimizer.step(closure)
    return saved | {"next": [p.data for p in params], "iterations": optimizer.iterations}


#: For each kind of space whose optimizer state differs: its manifold, and the shape of three points.
SPACES = {
    "flat": (None, (3, 6)),
    "frames": (geoopt.EuclideanStiefel(), (3, 5, 2)),
    "canonical frames": (geoopt.CanonicalStiefel(), (3, 5, 2)),
    "positive definite": (geoopt.SymmetricPositiveDefinite(), (3, 3, 3)),
    "ball": (geoopt.PoincareBall().double(), (3, 4)),
}


def point_in(space, seed):
    manifold, shape = SPACES[space]
    point = randn(*shape, seed=seed) / 4
    if space == "positive definite":
        point = point + 2 * torch.eye(3)
    return point if manifold is None else manifold.projx(point)


def weighted_fit(space, start):
    """A parameter at `start`, and three losses that are least at `point_in(space, seed=1)`."""
    manifold, shape = SPACES[space]
    x = torch.nn.Parameter(start.clone())
    if manifold is not None:
        x = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    weights = 1 + randn(*shape, seed=2).abs()
    return x, lambda: (weights * (x - point_in(space, seed=1)) ** 2).flatten(1).sum(1)


def states_in_spaces():
    """Runs that are under way, with a full history."""
    states = {}
    for kind in ("RiemannianLBFGS", "RiemannianCG"):
        for space in SPACES:
            x, closure = weighted_fit(space, point_in(space, seed=0))
            optimizer = getattr(tb.optim, kind)([x], max_iter=8)
            optimizer.step(closure)
            states[kind, space] = {"state": optimizer.state_dict(), "point": x.data}
    return states


def table_fit(start):
    """A table of spheres under one loss, which is least at `table_point(seed=1)`."""
    x = geoopt.ManifoldParameter(start.clone(), manifold=geoopt.Sphere())
    return x, lambda: (x - table_point(seed=1)).square().sum().exp()


def table_point(seed):
    return torch.nn.functional.normalize(randn(3, 4, seed=seed), dim=-1)


def pam_on_a_table():
    x, closure = table_fit(table_point(seed=0))
    optimizer = tb.optim.PAM([x], proximal=100.0, max_iter=2)
    optimizer.step(closure)
    return {"state": optimizer.state_dict(), "point": x.data}


def windowed_covariance():
    return tb.nn.StreamingCovariance(2, 3, window=6, shrinkage=0.25)


def modules():
    A = randn(2, 4, 4, 4, 4)
    made = {"MEigenvalue": tb.nn.MEigenvalue(), "DefinitenessPenalty": tb.nn.DefinitenessPenalty()}
    for module in made.values():
        module(A)
    return made | {"StreamingCovariance": tb.nn.StreamingCovariance(2, 3).update(randn(9, 2, 3))}


def results():
    """An instance of every public result class and enum, and of every Form."""
    A, eye = randn(2, 3, 2, 3), torch.eye(2, dtype=torch.float64)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        torch.save(randn(7, 2, 4).float(), "samples.pt")
        source = tb.io.read("samples.pt", "samples")
    energy = elasticity.st_venant_kirchhoff(1.5, 1.0)
    return [
        tb.m_eig(A, method="lbfgs", starts=2, all_starts=True, trace=True),
        tb.z_eig(tb.gallery.zeng_zhou_4_1()),
        tb.m_spectrum(A),
        tb.certify(A),
        tb.classify(A),
        *(getattr(tb.bounds, name)(A) for name in ("gershgorin", "unfolding", "sos", "convex_sdp", "ellipsoid")),
        tb.bounds.branch_and_bound(A, tol=1e-2),
        tb.bounds.best_rank_one(A),
        tb.structure.cauchy_definiteness([1, 2], [1, 3]),
        tb.structure.decompose(tb.identity(2, 2) + 0.1),
        tb.structure.diagonal_scaling(A, max_iter=2),
        elasticity.ellipticity_limit(energy, lambda s: torch.diag(torch.tensor([s, 1])), 1.0, 0.5, steps=4),
        elasticity.localization(tb.gallery.quartz()),
        elasticity.moduli(tb.gallery.quartz()),
        quantum.product_extreme(torch.eye(4), (2, 2)),
        statistics.separable_directions(randn(9, 2, 2)),
        curvature.sectional_range(curvature.constant_curvature(eye)),
        graphs.match(graphs.matching_scores(1 - eye, 1 - eye, 1.0)),
        source,
        *tb.Status,
        *tb.Verdict,
        *tb.Kind,
        *tb.Reason,
        *tb.certificate.Argument,
        tb.as_form(A),
        tb.as_form(A.float().to_sparse()),
        tb.FactoredForm(randn(4, 2, 3), randn(4)),
        tb.covariance(randn(9, 2, 3)),
        -tb.covariance(randn(9, 2, 3).float() + 100, 1),
    ]


def labelled_samples():
    """Samples `(60, 3, 4)` as an array, and their three classes."""
    labels = torch.arange(60) % 3
    samples = randn(60, 3, 4) + 5
    samples[labels == 1, 1, 2] *= 4
    return samples.numpy(), labels.numpy()


def fitted_estimators():
    samples, labels = labelled_samples()
    flat = samples.reshape(len(samples), -1)
    return {
        "pca": estimators.SeparablePCA(3).fit(samples),
        "flat float32 pca": estimators.SeparablePCA(2, shape=(3, 4)).fit(flat.astype("float32")),
        "discriminant": estimators.SeparableDiscriminant(2).fit(samples, labels),
    }


def estimator_contents(estimator):
    """An estimator's parameters, its fitted attributes and its scores, as plain data."""
    fitted = {name: torch.as_tensor(item) for name, item in vars(estimator).items() if name.endswith("_")}
    scores = torch.as_tensor(estimator.transform(labelled_samples()[0]))
    return {"parameters": estimator.get_params(), "fitted": fitted, "scores": scores}


def derived_forms():
    """Forms that hold more than their stored numbers: a shift, a float64 twin, a slack, or their operands."""
    forms = {}
    for dtype in (torch.float32, torch.float64):
        samples = (randn(9, 2, 3) + 100).to(dtype)
        dense = tb.as_form(randn(2, 3, 2, 3).to(dtype))
        sparse = tb.as_form(randn(2, 3, 2, 3, seed=1).relu().to(dtype).to_sparse())
        made = {
            "covariance": tb.covariance(samples),
            "weighted": tb.covariance(samples, 1, weights=torch.arange(9)),
            "shrunk": tb.covariance(samples, shrinkage=0.1),
            "weighted and shrunk": tb.covariance(samples, weights=randn(9).abs(), shrinkage="auto"),
            "shifted": tb.FactoredForm(samples - 100, randn(9), shift=0.3),
            "contrast": tb.covariance(samples[:5]) - 0.3 * tb.covariance(samples[5:], shrinkage=0.2),
            "dense sum": dense / 3 + tb.covariance(samples),
            "sparse sum": 0.1 * sparse - sparse,
        }
        forms |= {f"{name}, {dtype}": form for name, form in made.items()}
    return forms


def contents(item):
    """An object as plain data that loads without the library."""
    if isinstance(item, enum.Enum):
        return [type(item).__name__, item.name, item.value]
    if isinstance(item, tb.Form):
        return [item.to_dense(), item.scale]
    if dataclasses.is_dataclass(item):
        fields = {field.name: contents(getattr(item, field.name)) for field in dataclasses.fields(item)}
        return {"class": type(item).__name__} | fields
    return item


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public(module):
    for name in getattr(module, "__all__", None) or [name for name in vars(module) if name[0] != "_"]:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public(item) if item.__name__.startswith("torchbiq") else ()
        elif hasattr(module, "__all__") or getattr(item, "__module__", None) == module.__name__:
            yield f"{module.__name__}:{name}", item


def signatures():
    """The parameters of each public function, class and method; None for any other public name."""
    shown = {f"{m}:{name}": getattr(importlib.import_module(m), name) for m, names in SHOWN.items() for name in names}
    found = {}
    for path, item in (dict(public(tb)) | shown).items():
        own = (inspect.isfunction(item) or inspect.isclass(item)) and item.__module__.startswith("torchbiq")
        found[path] = None
        if own and not (inspect.isclass(item) and issubclass(item, enum.Enum | Exception)):
            found[path] = parameters(item)
        for base in item.__mro__ if own and inspect.isclass(item) else ():
            for name in vars(base) if base.__module__.startswith("torchbiq") else ():
                if name[0] != "_":
                    member = getattr(item, name)
                    found[f"{path}.{name}"] = parameters(member) if inspect.isfunction(member) else None
    return found


def flags():
    """The choices of each option of each command."""
    (commands,) = (a.choices for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": list(action.choices or [])
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings
    }


def printed(command):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*command.split(), "--json"]) == 0
    return json.loads(output.getvalue())


def write_json(path, table):
    lines = [f" {json.dumps(key)}: {json.dumps(entry)}" for key, entry in table.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    (folder / "certificates").mkdir(parents=True)
    inputs = certified_inputs()
    torch.save(inputs, folder / "certified-inputs.pt")
    for name, (kind, arguments, options) in inputs.items():
        A = FORMS[kind](*arguments)
        cert = tb.certify(A, **options)
        assert tb.verify(A, cert).all(), name
        tb.io.save_certificate(cert, folder / "certificates" / f"{name}.npz")
    torch.save({kind: optimizer_state(kind) for kind in OPTIMIZERS}, folder / "optimizer-states.pt")
    torch.save({name: module.state_dict() for name, module in modules().items()}, folder / "module-states.pt")
    torch.save(states_in_spaces(), folder / "optimizer-spaces.pt")
    torch.save(pam_on_a_table(), folder / "pam-table.pt")
    window = windowed_covariance().update(randn(9, 2, 3))
    torch.save(window.state_dict(), folder / "window-state.pt")
    objects = results()
    torch.save([contents(item) for item in objects], folder / "result-contents.pt")
    pickles = {"results": objects, "modules": modules(), "optimizers": {k: optimizer_run(k)[0] for k in OPTIMIZERS}}
    pickles["window"] = window
    pickles["estimators"] = fitted_estimators()
    fitted = {name: estimator_contents(estimator) for name, estimator in pickles["estimators"].items()}
    torch.save(fitted, folder / "estimator-contents.pt")
    pickles["forms"] = {name: (form, tb.certify(form)) for name, form in derived_forms().items()}
    torch.save({name: contents(form) for name, (form, _) in pickles["forms"].items()}, folder / "form-contents.pt")
    for name, content in pickles.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(content))
    write_json(folder / "signatures.json", signatures())
    write_json(folder / "flags.json", flags())
    write_json(folder / "outputs.json", {command: printed(command) for command in COMMANDS})


if __name__ == "__main__":
    record(Path(sys.argv[1]))
