"""Train a reconstruction model on pairs of sinograms and images."""

from .loop import Report, train
from .recipe import FAST, PAPER, Recipe

__all__ = ["FAST", "PAPER", "Recipe", "Report", "train"]
