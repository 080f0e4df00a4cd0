"""`help()` is enough to use a public function, and its example runs."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest
import torch

import torchbiq as tb


def public(module):
    """The functions and classes that a module offers, and those of the modules that it offers."""
    for name in getattr(module, "__all__", None) or [name for name in vars(module) if name[0] != "_"]:
        item = getattr(module, name)
        if inspect.ismodule(item) and item.__name__.startswith("torchbiq"):
            yield from public(item)
        elif inspect.isfunction(item) or inspect.isclass(item):
            is_ours = item.__module__.startswith("torchbiq") and "._" not in item.__module__
            if is_ours:
                yield item


PUBLIC = {f"{item.__module__}.{item.__name__}": item for item in public(tb)}
TAKE_ARGUMENTS = [
    name for name, item in PUBLIC.items() if inspect.isfunction(item) and inspect.signature(item).parameters
]
HAVE_EXAMPLES = [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")]


def test_every_public_name_has_its_own_docstring():
    for name, item in PUBLIC.items():
        assert item.__doc__, name
        assert not item.__doc__.startswith(f"{item.__name__}("), name  # what a dataclass makes up


@pytest.mark.parametrize("name", TAKE_ARGUMENTS)
def test_a_function_describes_each_argument_and_its_result(name):
    text = inspect.getdoc(PUBLIC[name])
    signature = inspect.signature(PUBLIC[name])
    section = text.partition("Args:\n")[2].partition("\n\n")[0]
    described = set()
    for line in section.splitlines():
        if not line.startswith(8 * " "):
            described.update(line.partition(":")[0].replace(",", " ").split())
    assert described == set(signature.parameters)
    assert "Returns:" in text or signature.return_annotation in (None, "None")


@pytest.mark.parametrize("name", HAVE_EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"torch": torch, "tb": tb}, name, None, 0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        outcome = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert outcome.failed == 0
