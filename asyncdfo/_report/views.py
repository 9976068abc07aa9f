"""The ways in which a `Result` and a `History` show and export themselves. They get them from `_views`."""

from asyncdfo._report.curves import plain_curve
from asyncdfo._report.markup import notebook
from asyncdfo._report.spreadsheet import write_calls, write_iterates
from asyncdfo._report.terminal import plain, renderable

__all__ = ["notebook", "plain", "plain_curve", "renderable", "write_calls", "write_iterates"]
