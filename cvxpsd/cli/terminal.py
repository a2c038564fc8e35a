"""Messages. Names from users and files are shown as text, never interpreted."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cvxpsd.radar.support.encoding import printable


def say(line: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(
        printable(line).encode(encoding, "backslashreplace").decode(encoding),
        file=stream,
        flush=True,
    )


class _Once(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        line = record.getMessage()
        if line not in self.said:  # each worker sends its own
            self.said.add(line)
            say(line, error=True)


@contextmanager
def showing_log() -> Iterator[None]:
    log = logging.getLogger("cvxpsd")
    handler = _Once()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
