"""Ways to call a black box, one file each. Their public names are those of the `asyncdfo` package."""

from asyncdfo.adapters._readings import Checker
from asyncdfo.adapters.function import as_simulator

__all__ = ["Checker", "as_simulator"]
