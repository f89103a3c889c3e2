"""Backproject without the sum over views, by taking each view of each slice as its own scan."""

import torch
from torch import Tensor

from ...pieces import Pieces
from ...scan import Scan
from .backprojection import backproject
from .backprojection_adjoint import backproject_adjoint
from .backprojection_gradient import backproject_gradient


def _single_views(scan: Scan, like: Tensor) -> Scan:
    views = scan.moved
    if views is None:
        views = scan.on_device("own views", lambda: scan.views, torch.float64, like.device)
    return scan.stand_in(1).with_moved(
        views.expand(len(like), -1, -1).reshape(-1, 1, 8).contiguous()
    )


def _weighted(coeffs: Tensor, scan: Scan) -> Tensor:
    weights = scan.on_device("view weights", lambda: scan.view_weights, coeffs.dtype, coeffs.device)
    return coeffs * weights[:, None]


def _by_view(coeffs: Tensor, scan: Scan) -> Tensor:
    return _weighted(coeffs, scan).transpose(1, 2).flatten(0, 1)[:, :, None].contiguous()


def backproject_views(coeffs: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    images = backproject(_by_view(coeffs, scan), _single_views(scan, coeffs), pieces)
    return images.view(len(coeffs), scan.n_views, *scan.image_shape)


def backproject_views_adjoint(images: Tensor, scan: Scan, pieces: Pieces) -> Tensor:
    coeffs = backproject_adjoint(images.flatten(0, 1), _single_views(scan, images), pieces)
    by_view = coeffs.view(len(images), scan.n_views, pieces.channels, scan.n_bins)
    return _weighted(by_view.transpose(1, 2), scan).contiguous()


def backproject_views_gradient(
    coeffs: Tensor, images: Tensor, scan: Scan, pieces: Pieces
) -> Tensor:
    parts = backproject_gradient(
        _by_view(coeffs, scan), images.flatten(0, 1), _single_views(scan, coeffs), pieces
    ).view(len(coeffs), scan.n_views, 8)
    return parts if scan.per_sample else parts.sum(0, keepdim=True)
