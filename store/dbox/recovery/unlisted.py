"""Look for whole records that no index names, without stopping deliveries for long."""

from collections.abc import Iterator

from store import fs
from store.dbox.account.index_copy import IndexCopy
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import MapRow
from store.dbox.files import inventory
from store.dbox.maintenance.orphan_records import Strays
from store.dbox.records.record import StoredRecord
from store.dbox.recovery.finding import Finding
from store.dbox.volumes.home import FileName
from store.errors import DamagedError


class UnlistedMail:
    """The caller has the maintenance lock, at least shared."""

    def __init__(self, account: OpenAccount, taken: IndexCopy, unreadable: set[bytes]) -> None:
        """`unreadable` are the GUIDs of the listed messages that cannot be read."""
        self._account = account
        self._strays = Strays(account)
        self._first_new_row = max(taken.rows, default=0) + 1
        self._unreadable = {guid[:8] for guid in unreadable}
        self._readable = taken.guids() - unreadable
        self._rows: dict[FileName, list[MapRow]] = {}
        for row in taken.rows.values():
            self._rows.setdefault(row.name, []).append(row)

    def in_file(self, name: FileName, file: fs.File) -> Iterator[Finding]:
        """A notice for what a crash can have left, and damage to the index for anything more."""
        account, rows = self._account.name, self._rows.get(name, [])
        try:
            unlisted = self._settled(file, self._strays.unlisted(name, file, rows))
        except DamagedError:
            problem = f"{name} holds a message that the index seeks elsewhere"
            yield Finding("index", problem, account)
            return
        is_needed = any(each.record.guid[:8] in self._unreadable for each in unlisted)
        if is_needed or self._strays.is_beyond_a_crash(name, unlisted, rows):
            problem = f"{name} holds mail that no index names: {len(unlisted)} of its messages"
            yield Finding("index", problem, account)
        elif any(each.record.guid not in self._readable for each in unlisted):
            problem = (
                f"{name} holds mail that no index names, as a crash leaves it; "
                "repair lists it again, and purge moves it to quarantine"
            )
            yield Finding("notice", problem, account)

    def _settled(self, file: fs.File, unlisted: list[StoredRecord]) -> list[StoredRecord]:
        """Leave out the records that were only on their way in."""
        if not unlisted or not file.try_lock(shared=True):
            return []
        with self._account.frozen():
            newer = {row.instance for row in inventory.map_rows(self._account, self._first_new_row)}
        file.unlock()
        return [each for each in unlisted if each.record.instance not in newer]
