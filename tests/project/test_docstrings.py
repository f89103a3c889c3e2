"""Every public name describes its arguments, and its example runs."""

import doctest
import inspect
import re

import pytest
import torch

import linfbp_triton as lf

NAMED = [
    getattr(module, name)
    for module in (lf, lf.io, lf.metrics, lf.training, lf.adapters.odl, lf.adapters.torch_radon)
    for name in module.__all__
]
METHODS = [
    lf.Geometry.to_vectors,
    lf.Geometry.__getitem__,
    lf.Geometry.rays,
    *(getattr(lf.Projector, name) for name in ("forward", "T", "fbp", "norm", "prox")),
    lf.LInFBP.forward,
    lf.LearnedBackprojection.forward,
    lf.CoefficientNetwork.forward,
]
PUBLIC = {
    f"{item.__module__}.{item.__qualname__}": item for item in NAMED + METHODS if callable(item)
}


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if not name.endswith((".Basis", ".Geometry"))]
)
def test_each_argument_is_described_in_order(name):
    arguments = [key for key in inspect.signature(PUBLIC[name]).parameters if key != "self"]
    section = inspect.getdoc(PUBLIC[name]).partition("\nArgs:\n")[2].partition("\n\n")[0]
    assert re.findall(r"^    \**(\w+): ", section, re.MULTILINE) == arguments


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_the_example_runs(name):
    names = {"lf": lf, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
