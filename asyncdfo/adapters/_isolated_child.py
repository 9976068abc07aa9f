"""The other end of `Isolated`: a process that takes a function, then calls it on request."""

import base64
import faulthandler
import os
import pickle
import sys
from typing import Any

from asyncdfo.adapters.function import Function, as_failure
from asyncdfo.errors import CallFailed, ProblemError


def wrap(data: bytes) -> str:
    return base64.b64encode(data).decode()


def unwrap(line: bytes) -> Any:
    return pickle.loads(base64.b64decode(line))


def serve() -> None:
    # The pipes move aside, so that nothing the function reads or prints, even from C, touches them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()

    def reply(answer: object) -> None:
        print("@result", wrap(pickle.dumps(answer)), file=replies, flush=True)

    try:
        function = Function(unwrap(requests.readline()))
    except (Exception, SystemExit) as error:
        reply(ProblemError(str(as_failure(error))))
        return
    reply(None)
    for line in requests:
        try:
            reply(function.run(unwrap(line)))
        except (CallFailed, ProblemError) as error:
            reply(error)
    sys.stdout.flush()
