from tests.cli.conftest import desk  # noqa: F401
