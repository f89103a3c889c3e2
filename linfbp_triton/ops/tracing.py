"""Tell Dynamo what not to trace: our autograd function's `jvp` rule, and work done in NumPy.

This imports Dynamo, which takes seconds, so it happens only under `torch.compile`.
"""

import torch

from .autograd import apply_function
from .constants import derive

torch.compiler.allow_in_graph(apply_function)
torch.compiler.assume_constant_result(derive)
