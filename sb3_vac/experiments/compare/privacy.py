"""Keep the folders of this machine out of a report, which is made to be passed on."""

import os
import re
import sys
from pathlib import Path

_ROOT = r"(?:/|~[\w.-]*/|[A-Za-z]:[\\/]+|\\\\+)"
# In quotes a path may hold spaces.
_QUOTED = re.compile(rf"""(?<=['"]){_ROOT}[^'"\n]*[\\/](?=[^'"\n\\/]*['"])""")
_BARE = re.compile(rf"""(?<![\w.…/\\<~-]){_ROOT}(?:[^\s'"\\/,;<>]+[\\/]+)+""")


def without_folders(text: str) -> str:
    """Shorten each absolute path to its part below an import root, or else to its last name."""
    roots = {os.path.abspath(root) for root in [*sys.path, os.curdir]}
    roots |= {os.path.realpath(root) for root in roots}
    # Below a folder such as /home there is more to hide.
    roots = {root for root in roots if Path(root) not in Path(os.path.expanduser("~/x")).parents[1:]}
    for root in sorted(roots, key=len, reverse=True):
        text = re.sub(rf"(?<![\w.]){re.escape(root + os.sep)}", "", text)
    return _BARE.sub("…/", _QUOTED.sub("…/", text))
