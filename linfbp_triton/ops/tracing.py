"""Tell Dynamo to leave our autograd function whole, as it cannot trace a `jvp` rule.

This imports Dynamo, which takes seconds, so it happens only under `torch.compile`.
"""

import torch

from .autograd import apply_function

torch.compiler.allow_in_graph(apply_function)
