"""Implement `Backend` for a cone beam in Triton. sweeper.py records the launches of each sweep."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from ...cone import ConeScan, gradients, operators
from ...pieces import Pieces
from ..recording import Recorder, recorded
from ..spoiling import spoil as spoil
from .sweeper import Sweeper, sweep_gradient
from .vectors import views_from_vectors as views_from_vectors


def _in_triton(operator: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Record a function of cone/operators.py."""

    def on_recorder(recorder: Recorder, x: Tensor, scan: ConeScan, *options: Any) -> Tensor:
        return operator(Sweeper(recorder), x, scan, *options)

    return recorded(on_recorder)


def backproject_gradient(coeffs: Tensor, volumes: Tensor, scan: ConeScan, pieces: Pieces) -> Tensor:
    of_sweep = partial(sweep_gradient, scan)
    return gradients.backproject_gradient(of_sweep, coeffs, volumes, scan, pieces)


def project_gradient(volumes: Tensor, projections: Tensor, scan: ConeScan) -> Tensor:
    of_sweep = partial(sweep_gradient, scan)
    return gradients.project_gradient(of_sweep, project, volumes, projections, scan)


backproject = _in_triton(operators.backproject)
backproject_views = _in_triton(partial(operators.backproject, by_view=True))
backproject_adjoint = backproject_views_adjoint = _in_triton(operators.backproject_adjoint)
project = _in_triton(operators.project)
project_adjoint = _in_triton(operators.project_adjoint)
backproject_views_gradient = backproject_gradient
