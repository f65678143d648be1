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
"""The name of the latest copy in the backup's directory."""
_EARLIER_NAME = f"{NAME}.until-%Y%m%dT%H%M%SZ"
"""The name of an earlier copy, with the time at which it was replaced."""


def back_up(path: Path, directory: Path, keep: float) -> None:
    """Copy the users file into the directory, and keep the copy it replaces for `keep` seconds.

    If the file is one that would defer all mail, raise and leave the last copy alone.
    """
    users = list(passwd.parse(read_text(path), path))
    if not users:
        raise SettingsError(f"{path} has no users")
    content = path.read_bytes()
    copy = directory / NAME
    old_content = copy.read_bytes() if copy.exists() else None
    if content != old_content:
        # The old content gets its new name first, so that a crash cannot lose it.
        earlier = directory / time.strftime(_EARLIER_NAME, time.gmtime())
        if old_content is not None and not earlier.exists():
            edit.write_whole(earlier, old_content)
        edit.write_whole(copy, content)
    _drop_expired(directory, keep)


def _drop_expired(directory: Path, keep: float) -> None:
    for name in os.listdir(directory):
        with suppress(ValueError):  # The name is not that of an earlier copy.
            replaced_at = calendar.timegm(time.strptime(name, _EARLIER_NAME))
            if replaced_at + keep <= time.time():
                (directory / name).unlink()


def restore(directory: Path, path: Path) -> bool:
    """Put the copy back, unless there is a users file already. Return whether it did."""
    copy = directory / NAME
    if os.path.lexists(path) or not copy.exists():
        return False
    edit.write_whole(path, copy.read_bytes())
    return True
