"""Print what the commands have to say."""

import sys


def show(*lines: str) -> None:
    """Not every console has Greek letters, or those of a user's labels."""
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))
