"""The interpreter skips the compiler, so these run what the compiler made, in an emulator."""

import os

import pytest

from ...helpers import needs_triton, python, why_no_emulator


@pytest.mark.compiled
@needs_triton
@pytest.mark.parametrize(
    "part",
    [
        "sampled_variants",
        "every_block_size",
        "moved_views_and_their_gradients",
        "wild_views",
        "cone_beam",
        "cones_in_chunks",
        "wild_cones",
        "arcs_and_helices",
        "wedges",
        "picked_views",
        "stacks_of_lanes",
        "gridding",
        "replays",
        "plain_launches",
        "launch_counts",
    ],
)
def test_compiled_kernels(part):
    if reason := why_no_emulator():
        pytest.skip(reason)
    tools = os.environ["LINFBP_TOOLS"]
    python("-m", "tests.kernels.gpu.emulated", part, PYTHONPATH=tools, TRITON_INTERPRET=None)
