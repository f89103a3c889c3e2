"""The scripts in examples/, which import each other by their bare names."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))


def example(name: str) -> ModuleType:
    return importlib.import_module(name)
