"""A driver for OpenMDAO models. It needs the extra `openmdao`."""

try:
    from asyncdfo.openmdao._driver import Driver
except ModuleNotFoundError as error:
    if error.name != "openmdao":
        raise
    raise ModuleNotFoundError(
        'The OpenMDAO driver needs OpenMDAO. Install it with: pip install "asyncdfo[openmdao]"',
        name="openmdao",
    ) from None

__all__ = ["Driver"]
