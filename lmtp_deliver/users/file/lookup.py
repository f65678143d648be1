"""Find recipients and logins in the users file, as it is now. Safe between threads.

A file that is being rewritten in place looks like one with fewer users. So until it has been left
alone for a moment, it proves only that a user is there, and only by a line that has its ending.
"""

import logging
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lmtp_deliver.errors import SettingsError, UnknownUserError
from lmtp_deliver.runtime import logs
from lmtp_deliver.text.files import read_text
from lmtp_deliver.users.addresses import Recipient
from lmtp_deliver.users.directory import User
from lmtp_deliver.users.file.passwd import UserLine, parse

SETTLE = 1.0  # seconds; also longer than a tick of the clock that stamps files


class _Stamp(NamedTuple):
    inode: int
    size: int
    modified: float
    changed: float


class _Version(NamedTuple):
    text: str
    users: dict[str, UserLine]
    problem: str | None
    settled: _Stamp | None = None

    def knows(self, account: str) -> bool:
        if self.problem:
            raise SettingsError(self.problem)
        user = self.users.get(account)
        return bool(self.settled or (user and user.line <= self.text.count("\n")))


class UsersFile:
    """A UserDirectory that reads a passwd-file again whenever that has changed."""

    def __init__(self, path: Path, default_quota: int) -> None:
        self._path = path
        self._default_quota = default_quota
        self._version = self._parse("")
        self._reading = threading.Lock()

    def find_at_once(self, candidates: Sequence[Recipient]) -> Recipient | None:
        """For the price of one stat(). None if the file must be read first."""
        version = self._version
        if version.settled != self._stamp():
            return None
        return self._recipient(version, candidates)

    def find(self, candidates: Sequence[Recipient]) -> Recipient:
        """The first reading that names a user. It may wait for the file to settle."""
        return self._recipient(self._knowing(candidates[0].account), candidates)

    def user(self, account: str) -> User | None:
        """With the default quota filled in. Usually one stat(), but it may wait as find() does."""
        line = self._knowing(account).users.get(account)
        if not line:
            return None
        return User(line.account, self._quota(line), line.password)

    def verify(self) -> None:
        """Raise if all mail would be deferred."""
        if problem := self._read().problem:
            raise SettingsError(problem)

    def _recipient(self, version: _Version, candidates: Sequence[Recipient]) -> Recipient:
        if version.problem:
            raise SettingsError(version.problem)
        for reading in candidates:
            if user := version.users.get(reading.account):
                quota = self._quota(user)
                return Recipient(reading.address, reading.account, reading.detail, quota)
        raise UnknownUserError(f"there is no user {candidates[-1].account} in {self._path}")

    def _quota(self, user: UserLine) -> int:
        return self._default_quota if user.quota is None else user.quota

    def _knowing(self, account: str) -> _Version:
        """A version that proves whether or not there is such a user."""
        if (version := self._read()).knows(account):
            return version
        time.sleep(min(max(self._stamp().modified + SETTLE - time.time(), 0), SETTLE) + 0.01)
        if (version := self._read()).knows(account):
            return version
        raise SettingsError(f"{self._path} is still being written")

    def _stamp(self) -> _Stamp:
        status = self._path.stat()
        return _Stamp(status.st_ino, status.st_size, status.st_mtime, status.st_ctime)

    def _read(self) -> _Version:
        with self._reading:
            if (version := self._version).settled != (stamp := self._stamp()):
                quiet = abs(time.time() - stamp.modified) >= SETTLE
                text = read_text(self._path)
                settled = stamp if quiet and stamp == self._stamp() else None
                version = version if text == version.text else self._parse(text)
                self._version = version._replace(settled=settled)
            return self._version

    def _parse(self, text: str) -> _Version:
        users: dict[str, UserLine] = {}
        try:
            for user in parse(text, self._path):
                if users.setdefault(user.account, user) is not user:  # as Dovecot does
                    where = {"file": self._path, "line": user.line, "user": user.account}
                    logs.event("repeated user ignored", logging.WARNING, **where)
        except SettingsError as error:
            return _Version(text, {}, str(error))
        return _Version(text, users, None if users else f"{self._path} has no users; add one")
