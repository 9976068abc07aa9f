"""`python -m asyncdfo`."""

import os
import sys

if __name__ == "__main__":
    # `-m` puts the current folder on the path, where a user's random.py would stand in for Python's.
    if sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(os.path.abspath(__file__))):
        del sys.path[0]

    from asyncdfo._cli.main import main

    sys.exit(main())
