"""The two promises: what a release stored still opens, and a program written against it still runs."""

import dataclasses
import functools
import importlib
import inspect
import json
import pickle
from pathlib import Path

import pytest
import torch

import torchbiq as tb
from tests.released import record
from tests.support import close, randn

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/signatures.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def releases_with(file):
    folders = [path for path in RELEASES if (path / file).exists()]
    return pytest.mark.parametrize("folder", folders, ids=lambda path: path.name)


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def table(release, name):
    return json.loads((release / f"{name}.json").read_text())


def assert_holds(new, old, tol=0.0):
    """All of `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key], tol)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair, tol)
    elif isinstance(old, torch.Tensor):
        torch.testing.assert_close(new, old, rtol=tol, atol=tol)
    else:
        assert type(new) is type(old)
        assert new == (pytest.approx(old, rel=tol, abs=tol) if isinstance(old, float) else old)


def test_stored_certificates_of_every_argument_verify(release):
    arguments = set()
    for name, (kind, given, _) in torch.load(release / "certified-inputs.pt").items():
        cert = tb.io.load_certificate(release / "certificates" / f"{name}.npz")
        A = record.FORMS[kind](*given)
        if name == "multiplier-repeated-float32" and release.name == "5426bc7":
            # That release summed in float32, and this upper end lies below the true minimum.
            assert cert.upper < tb.certify(tb.SparseForm(given[0], given[1].double(), given[2]), tol=1e-10).lower
            assert not tb.verify(A, cert)
            assert not tb.verify(A, cert, exact=True)
            continue
        assert tb.verify(A, cert).all(), name
        assert tb.verify(A, cert, exact=True).all(), name
        arguments |= set(cert.proof.argument.flatten().tolist())
    assert arguments >= set(range(7))


# CG's path differs from the releases' after its first trial. It has its own test.
SAME_PATH = [kind for kind in record.OPTIMIZERS if kind != "RiemannianCG"]


@pytest.mark.parametrize("kind", SAME_PATH)
def test_optimizers_resume_as_if_never_stopped(release, kind):
    saved = torch.load(release / "optimizer-states.pt")[kind]
    params, closure = record.singular_pair(kind, saved["params"])
    optimizer = getattr(tb.optim, kind)(params)
    optimizer.load_state_dict(saved["state"])
    optimizer.step(closure)
    close(torch.cat(params, -1), torch.cat(saved["next"], -1))
    assert torch.equal(optimizer.iterations, saved["iterations"])


@pytest.mark.parametrize("kind", SAME_PATH)
def test_pickled_optimizers_go_on(release, kind):
    optimizer, saved = unpickled(release, "optimizers")[kind], torch.load(release / "optimizer-states.pt")[kind]
    own = optimizer.param_groups[0]["params"]
    params, closure = record.singular_pair(kind, saved["params"])
    params[:] = own
    optimizer.step(closure)
    close(torch.cat(own, -1), torch.cat(saved["next"], -1))


@pytest.mark.parametrize("pickled", [False, True])
def test_cg_goes_on_with_its_stored_trial_and_converges(release, pickled):
    saved = torch.load(release / "optimizer-states.pt")["RiemannianCG"]
    params, closure = record.singular_pair("RiemannianCG", saved["params"])
    if pickled:
        optimizer = unpickled(release, "optimizers")["RiemannianCG"]
        params[:] = optimizer.param_groups[0]["params"]
    else:
        optimizer = tb.optim.RiemannianCG(params)
        optimizer.load_state_dict(saved["state"])
    stored = saved["state"]["state"][0]
    assert_holds(optimizer.state_dict()["state"][0], stored)
    points = []

    def recording():
        points.append(torch.cat(params, -1).detach())
        return closure()

    optimizer.step(recording)
    step = stored["length"] * stored["direction"]
    close(points[1], tb.manifolds.SphereProduct(4, 3).retr(stored["point"][0], step[0]))
    assert torch.equal(optimizer.iterations, saved["iterations"])
    for _ in range(40):
        optimizer.step(closure)
    assert optimizer.converged.all()
    close(closure(), -torch.linalg.matrix_norm(randn(3, 4, 3), 2))


@releases_with("optimizer-spaces.pt")
@pytest.mark.filterwarnings("ignore:.*jit")
def test_a_run_in_any_space_goes_on_to_its_minimum(folder):
    for (kind, space), saved in torch.load(folder / "optimizer-spaces.pt").items():
        x, closure = record.weighted_fit(space, saved["point"])
        optimizer = getattr(tb.optim, kind)([x])
        optimizer.load_state_dict(saved["state"])
        optimizer.step(closure)
        assert (optimizer.iterations > 8).all()
        for _ in range(20):
            optimizer.step(closure)
        assert optimizer.converged.all(), (kind, space)
        close(x, record.point_in(space, seed=1), 1e-8)


@releases_with("pam-table.pt")
def test_pam_goes_on_from_a_table_that_moved_a_sphere_at_a_time(folder):
    saved = torch.load(folder / "pam-table.pt")
    x, closure = record.table_fit(saved["point"])
    optimizer = tb.optim.PAM([x])
    optimizer.load_state_dict(saved["state"])
    optimizer.step(closure)
    assert optimizer.iterations == 4
    optimizer.param_groups[0] |= {"proximal": 0.0, "max_iter": 100}
    optimizer.step(closure)
    assert optimizer.converged
    close(x, record.table_point(seed=1), 1e-8)


@releases_with("window.pickle")
def test_a_windowed_covariance_goes_on_from_its_state_and_from_a_pickle(folder):
    loaded = record.windowed_covariance()
    loaded.load_state_dict(torch.load(folder / "window-state.pt"))
    later = randn(2, 2, 3, seed=1)
    last_six = torch.cat([randn(9, 2, 3)[-4:], later])
    for stream in (loaded, unpickled(folder, "window")):
        close(stream(later).to_dense(), tb.covariance(last_six, shrinkage=0.25).to_dense())
        assert stream.count == 11


def test_modules_load_from_their_state_and_from_a_pickle(release):
    states, A = torch.load(release / "module-states.pt"), randn(2, 4, 4, 4, 4)
    fresh = {"MEigenvalue": (), "DefinitenessPenalty": (), "StreamingCovariance": (2, 3)}
    fresh = {name: getattr(tb.nn, name)(*arguments) for name, arguments in fresh.items()}
    for name, module in fresh.items():
        module.load_state_dict(states[name])
    for modules in (fresh, unpickled(release, "modules")):
        assert_holds(modules["MEigenvalue"].x, states["MEigenvalue"]["_extra_state"]["x"])
        assert modules["MEigenvalue"].calls == modules["DefinitenessPenalty"].smallest.calls == 1
        close(modules["MEigenvalue"](A), tb.m_eig(A).value)
        close(modules["DefinitenessPenalty"](A), -tb.m_eig(A).value.mean())
        close(modules["StreamingCovariance"](), tb.covariance(randn(9, 2, 3)).to_dense())


def test_pickled_results_open_whole(release):
    objects = unpickled(release, "results")
    assert_holds([record.contents(item) for item in objects], torch.load(release / "result-contents.pt"), 1e-6)
    for item in objects:
        assert repr(item)
        if isinstance(item, tb.Form):
            cert = tb.certify(item)
            assert tb.verify(item, cert)
            assert tb.verify(item, cert, exact=True)
            close(tb.m_eig(item).value, cert.upper, 1e-5)
    names = {type(item).__name__ for item in objects} | {"Bracket", "Proof"}
    for path in table(release, "signatures"):
        item = resolved(path)
        assert not (inspect.isclass(item) and dataclasses.is_dataclass(item)) or item.__name__ in names, path


@releases_with("estimators.pickle")
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # scikit-learn's own version may have moved on
def test_pickled_estimators_transform_as_before_and_fit_again(folder):
    stored = torch.load(folder / "estimator-contents.pt")
    samples, labels = record.labelled_samples()
    for name, estimator in unpickled(folder, "estimators").items():
        assert_holds(record.estimator_contents(estimator), stored[name], 1e-12)
        close(estimator.fit_transform(samples, labels), stored[name]["scores"], 1e-4)


@releases_with("forms.pickle")
def test_pickled_derived_forms_keep_their_numbers_and_their_proofs(folder):
    stored = torch.load(folder / "form-contents.pt")
    for name, (form, old_cert) in unpickled(folder, "forms").items():
        assert_holds(record.contents(form), stored[name], 1e-6)
        for cert in (old_cert, tb.certify(form)):
            assert tb.verify(form, cert), name
            assert tb.verify(form, cert, exact=True), name
        close(tb.m_eig(form).value, old_cert.upper, 1e-5)
        close(tb.m_eig(2 * form - form).value, old_cert.upper, 1e-5)


def resolved(path):
    module, names = path.split(":")
    return functools.reduce(getattr, names.split("."), importlib.import_module(module))


def incompatibilities(old, new):
    """Why a call that fitted the parameters `old` might not fit `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"{name} has another default"
    for name in now.keys() - {name for name, _, _ in old}:
        if now[name][2] is None and not now[name][1].startswith("VAR"):
            yield f"{name} is new and required"


def test_signatures(release):
    for path, old in table(release, "signatures").items():
        found = [] if old is None else list(incompatibilities(old, record.parameters(resolved(path))))
        # Its default is still Voigt, unless the file says Mandel, which that release misread.
        allowed = ["notation has another default"] * (path.endswith("io:read") and release.name == "5426bc7")
        assert found == allowed, path


@pytest.mark.parametrize(
    "changed", [lambda a: 0, lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_changed_signature_is_noticed(changed):
    assert list(incompatibilities(record.parameters(lambda a, b=1: 0), record.parameters(changed)))


def test_flags(release):
    now = record.flags()
    for flag, choices in table(release, "flags").items():
        assert set(choices) <= set(now[flag]) or not now[flag], flag


def test_json_output(release):
    """Every field is still there. Those that depend on the path of the search need only keep their type."""
    incidental = ("x", "y", "normal", "polarisation", "iterations", "proof")
    for command, old in table(release, "outputs").items():
        new = record.printed(command)
        for was, now in zip(old["results"], new["results"], strict=True):
            assert all(type(now[key]) is type(was.pop(key)) for key in incidental if key in was)
        assert_holds(new, old, 1e-4)
