"""Register functions as `torch.ops.linfbp.*`, where compilers and exporters can see them."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

LIBRARY = torch.library.Library("linfbp", "DEF")
# The ops keep arrays with their geometry. A graph that Inductor captures by itself would take those
# for its own, and could replay them after they are freed.
_TAGS = torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe


def define(name: str, schema: str, implementation: Callable[..., Tensor], fake: Any) -> Any:
    """Register an op and return it. `fake` gives its result's shape without computing it."""
    LIBRARY.define(name + schema, tags=_TAGS)
    LIBRARY.impl(name, implementation, "CompositeExplicitAutograd")
    torch.library.register_fake(f"linfbp::{name}", fake, lib=LIBRARY)
    return getattr(torch.ops.linfbp, name).default


def never_compiled(function: Function) -> Function:
    """Apply `torch.compiler.disable`, but without importing Dynamo, which takes seconds."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        plain = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return plain(*arguments, **options)

    return cast(Function, call)


def is_captured(tensor: Tensor) -> bool:
    """Say whether a CUDA graph is being captured, so that this tensor has no values yet."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def is_found(faults: Tensor) -> bool:
    """Say whether any value is at fault. Those of a compiled or a CUDA graph cannot be checked."""
    return not (torch.compiler.is_compiling() or is_captured(faults)) and bool(faults.any())


def is_watched(tensor: Tensor) -> bool:
    """Say whether a compiler, a tracer or a transform must see each op on this tensor."""
    return (
        torch.compiler.is_compiling()
        or type(tensor) is not Tensor
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
    )
