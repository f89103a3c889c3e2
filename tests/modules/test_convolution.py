from unittest import mock

import pytest
import torch
from torch import nn

import linfbp_triton as lf
from linfbp_triton.modules import convolution

from ..helpers import error, perturbed


@pytest.fixture
def networks(monkeypatch):
    """Ours, on its own kernels at any size, and the same weights in torch's layers."""
    monkeypatch.setattr(convolution, "_LEAST_VALUES", 1)
    ours = perturbed(lf.CoefficientNetwork(3))
    layers = [nn.Conv2d(a, b, (1, 5), padding=(0, 2)) for a, b in ((1, 10), (10, 3))]
    for layer, own in zip(layers, ours.convolutions, strict=True):
        layer.weight, layer.bias = own.weight, own.bias
    return ours, nn.Sequential(layers[0], nn.ReLU(), layers[1])


@pytest.mark.parametrize("shape", [(2, 1, 19, 45), (1, 1, 1, 1)])
@pytest.mark.parametrize("order", [1, 2])
def test_values_and_gradients_are_torchs(networks, shape, order):
    x = torch.randn(shape, requires_grad=True)
    inputs = x, *networks[0].parameters()

    def results(network):
        y = network(x)
        gradients = torch.autograd.grad(y.square().sum(), inputs, create_graph=order == 2)
        if order == 2:
            gradients = torch.autograd.grad(sum(g.square().sum() for g in gradients), inputs)
        return y, *gradients

    assert "AlongBins" in type(networks[0](x).grad_fn).__name__
    for ours, theirs in zip(*map(results, networks), strict=True):
        assert error(ours, theirs) < 1e-5


@pytest.mark.parametrize(
    ("hidden", "layers", "taps", "width"), [(7, 3, 3, 16), (1, 1, 5, 8), (11, 2, 5, 8)]
)
def test_other_chains_and_a_bad_value(hidden, layers, taps, width, monkeypatch):
    monkeypatch.setattr("linfbp_kernels.cpu.convolution.permuted_width", lambda: width)
    monkeypatch.setattr(convolution, "_LEAST_VALUES", 1)
    network = perturbed(
        lf.CoefficientNetwork(6, hidden=hidden, layers=layers, kernel_size=(1, taps))
    )
    x = torch.randn(3, 1, 23, 33)

    def results():
        y = network(x)
        return y, *torch.autograd.grad(y.square().sum(), list(network.parameters()))

    ours, spoiled = results(), x.clone()
    spoiled[0, 0, 5, 9] = torch.nan
    assert network(spoiled).isnan().any(1).sum() == 1 + layers * (taps - 1)
    calls = []
    network.convolutions[-1].register_forward_hook(lambda *_: calls.append(None))
    assert max(map(error, ours, results())) < 1e-5
    assert calls


@pytest.mark.filterwarnings("ignore:The TorchScript type system")
def test_transforms_take_torchs_operator(networks):
    x = torch.randn(2, 1, 1, 3, 9)

    def results(network):
        return (
            torch.vmap(network)(x),
            torch.func.jvp(network, (x[0],), (x[1],))[1],
            torch.autograd.functional.jacobian(network, x[0], vectorize=True),
            torch.jit.script(network)(x[0]),
        )

    for ours, theirs in zip(*map(results, networks), strict=True):
        assert error(ours, theirs) < 1e-5
    with mock.patch.object(convolution, "cpu_convolutions", side_effect=AssertionError):
        assert (
            error(torch.export.export(networks[0], (x[0],)).module()(x[0]), networks[1](x[0]))
            < 1e-5
        )
