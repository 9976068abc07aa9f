"""The release, for the layers that may not import the package's front door."""

__version__ = "0.1.0"
