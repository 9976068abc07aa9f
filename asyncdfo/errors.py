"""The errors that asyncdfo raises. Each message names a cause and a remedy."""

from typing import Any


class AsyncDFOError(Exception):
    """The base of every error of this package."""

    result: Any = None
    """The `Result` of the best point so far if the error ended a run that had begun, and otherwise None."""


class ProblemError(AsyncDFOError, ValueError):
    """The problem, its file or an option is wrong."""


class SimulatorError(AsyncDFOError):
    """A block gave no value at the start, nor next to it."""


class RunFolderError(AsyncDFOError):
    """A run folder cannot be created, read, written or resumed."""


class ClusterError(AsyncDFOError):
    """The scheduler or executor cannot run calls. The run can be resumed."""


class CallFailed(AsyncDFOError):
    """One call gave no value. A simulator raises it, and the search goes on elsewhere.

    The first line of the message is the cause in brief; further lines hold the diagnosis.
    """
