"""The sweep of `benchmarks/`, as a module."""

import importlib.util
from pathlib import Path

_spec = importlib.util.spec_from_file_location("sweep", Path(__file__).parents[1] / "benchmarks" / "sweep.py")
sweep = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sweep)
