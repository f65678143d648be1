"""Keep a copy of the users file in a backup, and its earlier versions for a while.

A file that was emptied or cut short by accident must not replace the only good copy.
"""

import calendar
import os
import time
from contextlib import suppress
from pathlib import Path

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.text.files import read_text
from lmtp_deliver.users.file import edit, passwd

NAME = "passwd"
_EARLIER = f"{NAME}.until-%Y%m%dT%H%M%SZ"


def back_up(path: Path, directory: Path, keep: float) -> None:
    """Raises, and leaves the last copy alone, if the file is one that would defer all mail."""
    if not list(passwd.parse(read_text(path), path)):
        raise SettingsError(f"{path} has no users")
    content, copy = path.read_bytes(), directory / NAME
    if copy.exists() and copy.read_bytes() != content:
        earlier = directory / time.strftime(_EARLIER, time.gmtime())
        if not earlier.exists():
            edit.write_whole(earlier, copy.read_bytes())
    if not copy.exists() or copy.read_bytes() != content:
        edit.write_whole(copy, content)
    _drop_expired(directory, keep)


def _drop_expired(directory: Path, keep: float) -> None:
    for name in os.listdir(directory):
        with suppress(ValueError):  # it is not an earlier version
            replaced = calendar.timegm(time.strptime(name, _EARLIER))
            if replaced + keep <= time.time():
                (directory / name).unlink()


def restore(directory: Path, path: Path) -> bool:
    """Put the copy back, unless there is a users file already. Return whether it did."""
    copy = directory / NAME
    if os.path.lexists(path) or not copy.exists():
        return False
    edit.write_whole(path, copy.read_bytes())
    return True
