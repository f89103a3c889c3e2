"""Run the compiled Triton kernels in ptxsim, which checks every access to memory.

test_emulated.py starts this in a process without the interpreter, with a function's name.
"""

import itertools
import random
import sys
from unittest import mock

import ptxsim
import torch

import linfbp_triton as lf
from linfbp_kernels.gpu import launch
from linfbp_triton.ops import backends

from ..helpers import tiny
from .test_backends import (
    ARC,
    BACKWARDS,
    CUSTOM,
    F32,
    F64,
    FLAT,
    PARALLEL,
    WIDE,
    assert_backprojection,
    assert_projection,
)


def sampled_variants():
    bases = [lf.LinearBasis(0), lf.LinearBasis(3), lf.FourierBasis(1), CUSTOM]
    geometries = [FLAT, ARC, PARALLEL, WIDE, BACKWARDS]
    variants = list(itertools.product(geometries, (True, False), (1, 5), (F32, F32, F64)))
    for basis, (geom, ensemble, batch, dtype) in zip(
        bases, random.Random(0).sample(variants, len(bases)), strict=True
    ):
        assert_backprojection("triton", geom, basis, ensemble, batch, dtype)
    for geom, _, batch, dtype in random.Random(1).sample(variants, 3):
        assert_projection("triton", geom, batch, dtype)


def every_block_size():
    geom = tiny(image_shape=(35, 11), pixel_size=0.4, angles=[0.4, 2.0], n_bins=131, bin_width=0.2)
    for choice in range(len(launch.PIXEL_BLOCKS)):

        def only_one(function, blocks, constants, choice=choice, tuned=launch.autotuned):
            return tuned(function, (blocks[choice % len(blocks)],), constants)

        with mock.patch.multiple(launch, autotuned=only_one, _TUNED_UPDATES=0):
            assert_backprojection("triton", geom, lf.LinearBasis(2), True, 1, F32)
            assert_projection("triton", geom, 1, F32)


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.cuda.is_available = lambda: False
    backends.choose_backend = lambda backend, device: backend  # Triton, on CPU tensors
    with ptxsim.emulate("sm_86"):
        globals()[sys.argv[1]]()
