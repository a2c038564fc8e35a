"""Messages. Names from users and files are shown as text, never interpreted."""

import sys

from cvxpsd.support.encoding import printable


def say(line: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(
        printable(line).encode(encoding, "backslashreplace").decode(encoding),
        file=stream,
        flush=True,
    )
