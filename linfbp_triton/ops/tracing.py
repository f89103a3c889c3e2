"""Tell Dynamo what not to trace: our autograd function's `jvp` rule, and work done in NumPy.

This imports Dynamo, which takes seconds, so it happens only under `torch.compile`.
"""

import torch

from .autograd import apply_in_graph
from .constants import evaluate

torch.compiler.allow_in_graph(apply_in_graph)
torch.compiler.assume_constant_result(evaluate)
