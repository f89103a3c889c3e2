"""Speed up chains of `nn.Conv2d` on the CPU, for a few channels and kernels that span one view."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..ops.backends import cpu_convolutions

_MOST_CHANNEL_PAIRS = 128  # oneDNN pads the channels to whole vectors, and with more it wins
_LEAST_VALUES = 1 << 14  # fewer are not worth compiling for


def _is_plain(*tensors: Tensor | None) -> bool:
    """Say whether nothing traces or transforms the call, which our kernel could not follow."""
    return (
        not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._len_torch_dispatch_stack()
        and not torch.is_autocast_enabled("cpu")
        and forward_ad._current_level < 0
        and all(
            type(x) in (Tensor, nn.Parameter)
            and x is not None
            and x.is_cpu
            and x.dtype == torch.float32
            and torch._C._has_storage(x)
            for x in tensors
        )
    )


def _in_torch(x: Tensor, weights: Iterable[Tensor], biases: Iterable[Tensor]) -> Tensor:
    for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        x = nn.functional.conv2d(x.relu() if depth else x, weight[:, :, None], bias, padding="same")
    return x


def _halves(parameters: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    return parameters[: len(parameters) // 2], parameters[len(parameters) // 2 :]


class _AlongBins(torch.autograd.Function):
    """This takes x, the weights and then the biases. Higher derivatives are torch's own."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, *parameters: Tensor) -> Any:
        ctx.save_for_backward(x, *parameters)
        return cpu_convolutions().convolve_rows(x, *_halves(parameters))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        saved, (grad,), needed = ctx.saved_tensors, grads, ctx.needs_input_grad
        x, layers = saved[0], _halves(saved[1:])
        if torch.is_grad_enabled() or not _is_plain(grad):
            return torch.func.vjp(lambda x, *own: _in_torch(x, *_halves(own)), *saved)[1](grad)
        found = cpu_convolutions().rows_gradients(x, *layers, grad, needed[0])
        return tuple(one if wanted else None for one, wanted in zip(found, needed, strict=True))


class Convolution(nn.Conv2d):
    """This is an `nn.Conv2d` that `on_our_kernel` may run. Pickles name it."""


def _suits_our_kernel(layer: Any, inputs: int, taps: int) -> bool:
    """Say whether our kernel may stand in for the layer. One with hooks must be called."""
    if type(layer) is not Convolution or not _is_plain(layer.weight, layer.bias):
        return False
    hooks = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
    layout = layer.stride, layer.padding, layer.dilation, layer.groups, layer.padding_mode
    return (
        not any(
            getattr(layer, name) or getattr(nn.modules.module, f"_global{name}") for name in hooks
        )
        and layer.weight.shape[1:] == (inputs, 1, taps)
        and (taps % 2, *layout) == (1, (1, 1), (0, taps // 2), (1, 1), 1, "zeros")
        and len(layer.weight) * inputs <= _MOST_CHANNEL_PAIRS
    )


def on_our_kernel(layers: Iterable[Any], x: Tensor) -> Tensor | None:
    """Apply the layers with a ReLU between each two, or return None if torch must do that."""
    if not _is_plain(x) or x.ndim != 4 or x.numel() < _LEAST_VALUES * x.shape[1]:
        return None
    layers, inputs = list(layers), x.shape[1]
    for layer in layers:
        if not _suits_our_kernel(layer, inputs, getattr(layers[0], "kernel_size", (0,))[-1]):
            return None
        inputs = len(layer.weight)
    weights, biases = (layer.weight[:, :, 0] for layer in layers), (layer.bias for layer in layers)
    result: Tensor = _AlongBins.apply(x, *weights, *biases)
    return result
