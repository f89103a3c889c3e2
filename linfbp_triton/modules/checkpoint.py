"""Checkpoints: safetensors files whose JSON header rebuilds the model. Nothing is unpickled."""

import json
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from .._atomic import PathLike, atomic_path
from ..bases import basis_from_spec
from ..geometry.base import Geometry, from_spec
from .linfbp import LInFBP
from .network import CoefficientNetwork

FORMAT_VERSION = 1
_HEADER_KEY = "linfbp"


def describe(model: nn.Module) -> dict[str, Any] | None:
    """What rebuilds an `LInFBP`, or None for any other module."""
    if type(model) is not LInFBP:
        return None
    layer = model.backprojection
    return {
        "geometry": layer.geom._spec,
        "basis": layer.basis._spec,
        "n_functions": layer.basis.n_functions,
        "ensemble": layer.ensemble,
        "subviews": layer.subviews,
        "filter": model.filter if isinstance(model.filter, str) else None,
        "truncated": model.truncated,
        "learnable_filter": isinstance(model.filter, nn.Parameter),
        "network": layer.network._arguments if type(layer.network) is CoefficientNetwork else None,
    }


def write(
    path: PathLike,
    model: nn.Module,
    training: dict[str, Any] | None = None,
    optimizer: dict[str, Tensor] | None = None,
) -> None:
    header = {"version": FORMAT_VERSION, "model": describe(model), "training": training}
    tensors = {
        f"{group}.{name}": tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for group, state in (("model", model.state_dict()), ("optimizer", optimizer or {}))
        for name, tensor in state.items()
    }
    with atomic_path(path) as partial:
        partial.write_bytes(save(tensors, {_HEADER_KEY: json.dumps(header)}))


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, Tensor]]:
    """The header, the model's state and the optimizer's."""
    try:
        with safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(f"{path} is not a whole safetensors file: {error}") from error
    if _HEADER_KEY not in metadata:
        raise ValueError(f"{path} is a safetensors file, but not a linfbp_triton checkpoint")
    header = json.loads(metadata[_HEADER_KEY])
    if header["version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, and this release reads version "
            f"{FORMAT_VERSION}; upgrade linfbp_triton"
        )
    model, optimizer = (
        {
            name.removeprefix(group): value
            for name, value in tensors.items()
            if name.startswith(group)
        }
        for group in ("model.", "optimizer.")
    )
    return header, model, optimizer


def save_checkpoint(model: LInFBP, path: PathLike) -> None:
    """Store the model and its geometry. An interrupted save leaves an earlier file as it was."""
    if type(model) is not LInFBP:
        raise TypeError(f"model must be an LInFBP, got {type(model).__name__}")
    write(path, model)


def _empty_network(
    path: PathLike, arguments: dict[str, Any], state: dict[str, Tensor]
) -> CoefficientNetwork:
    # Building takes time for each layer, so the header's claim is checked against the file first.
    held = sum(name.startswith("backprojection.network.") for name in state) // 2
    if arguments["layers"] != held:
        raise ValueError(
            f"the weights in {path} do not fit the network: it claims {arguments['layers']} "
            f"layers, and holds {held}"
        )
    with torch.device("meta"):  # draws no random numbers
        return CoefficientNetwork(**arguments)


def load_checkpoint(
    path: PathLike, geom: Geometry | None = None, *, network: nn.Module | None = None
) -> LInFBP:
    """Rebuild a model on the CPU, for its stored geometry or for `geom`.

    A file holds no code, so a network of your own class must be passed as `network`, to be filled.
    """
    try:
        header, state, _ = read(path)
        return _rebuild(path, header["model"], state, geom, network)
    except (KeyError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} has a damaged header: {error!r}") from error


def _rebuild(
    path: PathLike,
    stored: dict[str, Any] | None,
    state: dict[str, Tensor],
    geom: Geometry | None,
    network: nn.Module | None,
) -> LInFBP:
    if stored is None:
        raise ValueError(
            f"{path} holds a module other than LInFBP; load its 'model.*' tensors with safetensors"
        )
    if network is None:
        if stored["network"] is None:
            raise ValueError(f"{path} has a network of your own class; pass one as network=")
        network = _empty_network(path, stored["network"], state)
    filter = stored["filter"] or state["filter"]
    model = LInFBP(
        from_spec(stored["geometry"]) if geom is None else geom,
        basis_from_spec(stored["basis"], stored["n_functions"]),
        filter=nn.Parameter(filter) if stored["learnable_filter"] else filter,
        truncated=stored.get("truncated", False),
        ensemble=stored["ensemble"],
        subviews=stored["subviews"],
        network=network,
    )
    try:
        model.load_state_dict(state, assign=True)
    except RuntimeError as error:
        raise ValueError(f"the weights in {path} do not fit the network: {error}") from error
    return model.eval()
