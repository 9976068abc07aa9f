"""Ways to call a black box, one file each. Their public names are those of the `asyncdfo` package."""

from asyncdfo.adapters._reading.returned import Checker
from asyncdfo.adapters.command import Command
from asyncdfo.adapters.dakota import Dakota
from asyncdfo.adapters.fmu import FMU
from asyncdfo.adapters.function import as_simulator
from asyncdfo.adapters.isolated import Isolated
from asyncdfo.adapters.nomad import Nomad
from asyncdfo.adapters.pest import Pest
from asyncdfo.adapters.worker import Worker

__all__ = ["FMU", "Checker", "Command", "Dakota", "Isolated", "Nomad", "Pest", "Worker", "as_simulator"]
