"""Short digests, which tell whether a text or a file has changed. Run folders record them."""

import hashlib
import os

_LENGTH = 16


def digest(data: bytes | str) -> str:
    if isinstance(data, str):
        data = data.encode(errors="backslashreplace")
    return hashlib.sha256(data).hexdigest()[:_LENGTH]


def file_digest(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_LENGTH]
