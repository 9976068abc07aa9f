"""The live display."""

from asyncdfo._display.display import Display

__all__ = ["Display"]
