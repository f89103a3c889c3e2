"""Adam in the eigenvectors of each weight's gradient covariances (SOAP; Vyas et al., 2024).

On these small networks it needs several times fewer steps than Adam, and a step costs no more.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MEAN_DECAY, _POWER_DECAY = 0.9, 0.98
_STEPS_A_ROTATION = 10


class _Moments:
    """Of one weight, as a matrix with a row for each output."""

    def __init__(self, matrix: Tensor) -> None:
        self.mean, self.power = torch.zeros_like(matrix), torch.zeros_like(matrix)
        self.covariances = [torch.zeros(side, side) for side in matrix.shape]
        self.bases: list[Tensor] = []

    def _rotate(self) -> None:
        """One step of subspace iteration, so that each direction keeps its own power."""
        for axis, covariance in enumerate(self.covariances):
            mapped = covariance @ self.bases[axis]
            order = (mapped * self.bases[axis]).sum(0).argsort(descending=True)
            self.bases[axis] = torch.linalg.qr(mapped[:, order]).Q
            self.power = self.power.index_select(axis, order)

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
            covariance.lerp_(side @ side.T, 1 - _POWER_DECAY)
        if step <= 2:  # the first gradient reaches only the last layer
            self.bases = [torch.linalg.eigh(c.double())[1].float() for c in self.covariances]
            return torch.zeros_like(gradient)
        if step % _STEPS_A_ROTATION == 0:
            self._rotate()
        left, right = self.bases
        self.mean.lerp_(gradient, 1 - _MEAN_DECAY)
        self.power.lerp_((left.T @ gradient @ right).square(), 1 - _POWER_DECAY)
        size = (self.power / (1 - _POWER_DECAY ** (step - 2))).sqrt() + 1e-8
        return left @ (left.T @ self.mean @ right / size) @ right.T


class Soap:
    def __init__(self, weights: Iterable[Tensor]) -> None:
        self.weights, self.steps = list(weights), 0
        self.moments = [_Moments(weight.reshape(len(weight), -1)) for weight in self.weights]

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """It uses up the gradients."""
        self.steps += 1
        for weight, moments in zip(self.weights, self.moments, strict=True):
            direction = moments.direction(weight.grad.reshape(len(weight), -1), self.steps)
            weight -= learning_rate * direction.reshape(weight.shape)
            weight.grad = None
