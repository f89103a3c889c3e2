"""Filter views as ODL does. Each of its filters is a convolution with an even kernel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from linfbp_kernels.fourier.plan import quick_length
from linfbp_kernels.views import Floats

from ..._util import checks
from ...analytic.filters import APODIZATIONS, convolve_padded, filter_name, for_both_parts
from ...ops.functional import in_full_precision
from .arrays import applied


class ViewFilter(nn.Module):
    """This convolves each view with an even kernel, which is given from the lag 0 on."""

    bits: Tensor

    def __init__(self, kernel: Floats) -> None:
        super().__init__()
        least = 2 * len(kernel)
        padded = np.r_[kernel, np.zeros(quick_length(least) - least + 1), kernel[:0:-1]]
        gains = for_both_parts(torch.tensor(np.fft.rfft(padded).real, dtype=torch.float32))
        # As integers, they follow the module to a device, and no cast of it rounds them.
        self.register_buffer("bits", gains.view(torch.int32), persistent=False)

    def forward(self, sinogram: Tensor) -> Tensor:
        views = in_full_precision(sinogram)
        return convolve_padded(views, self.bits.view(torch.float32).to(views)).to(sinogram.dtype)


def fbp_kernel(transform: Any, filter_type: str, frequency_scaling: float, padding: bool) -> Floats:
    """Return the kernel of `fbp_op`, whose transform starts at the Nyquist frequency."""
    window = APODIZATIONS[filter_name(filter_type)]
    cutoff = checks.number("frequency_scaling", frequency_scaling, positive=True)
    bins, span = transform.geometry.det_partition, transform.geometry.motion_params.length
    count = bins.shape[0]
    length = 2 * count - 1 if padding else count
    frequency = np.abs(1 - 2 * np.arange(length // 2 + 1) / length)
    gains = np.where(frequency <= cutoff + 1e-12, frequency * window(frequency / cutoff), 0)
    kernel = np.fft.irfft(gains, length)[:count] * (-1.0) ** np.arange(count)
    return np.asarray(kernel * np.pi / (2 * span * bins.cell_sides[0]))


def as_view_filter(operator: Any) -> ViewFilter | None:
    """Return the filter that an operator on sinograms is, or None if it does anything else."""
    space = operator.domain
    if not (operator.is_linear and space == operator.range and space.is_real):
        return None
    impulse, noise = np.zeros(space.shape), np.random.default_rng(0).normal(size=space.shape)
    impulse[:, 0] = 1
    found = ViewFilter(applied(operator, impulse).mean(0, dtype=float))
    theirs, ours = applied(operator, noise), found(torch.from_numpy(noise)).numpy()
    return found if np.linalg.norm(ours - theirs) <= 1e-5 * np.linalg.norm(theirs) else None
