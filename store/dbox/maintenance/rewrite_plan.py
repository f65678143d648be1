"""Set an account's mail files beside its map, to choose those that must be rewritten."""

from collections import Counter
from collections.abc import Callable

from store import fs
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import TOMBSTONES, MapRow
from store.dbox.files import inventory
from store.dbox.volumes.home import FileName


class Survey:
    """The caller has the maintenance lock, so files only appear and grow meanwhile."""

    def __init__(self, account: OpenAccount, wanted: Callable[[MapRow], bool]) -> None:
        read_only = account.roots.read_only
        # Files are made under the account lock, so each one listed here is in the map or a stray.
        with account.reading() if read_only else account.locked() as indexes:
            on_disk = set(account.home.mail_files()) - set(indexes.map.garbage_files)
            known = {file.name: (file.kind, file.start) for file in indexes.map.files.values()}
            self.horizon = indexes.map.next_uid
        used: Counter[FileName] = Counter()
        self.chosen: set[FileName] = set()
        """Files with a wanted row. Newer rows are left for the next time."""
        for row in inventory.map_rows(account):
            used[row.name] += row.length
            if row.map_uid < self.horizon and wanted(row):
                self.chosen.add(row.name)
        self.unknown = sorted(on_disk - known.keys() - used.keys())
        self.untidy = {
            name
            for name, (kind, start) in known.items()
            if kind != TOMBSTONES and (not used[name] or _size(account, name) > start + used[name])
        }
        """m.* files that are empty, or hold bytes that no row names."""
        self._account = account

    def rows_in(self, files: set[FileName]) -> dict[FileName, list[MapRow]]:
        """Only rows from before `horizon`."""
        rows: dict[FileName, list[MapRow]] = {name: [] for name in sorted(files)}
        for row in inventory.map_rows(self._account) if files else ():
            if row.name in rows and row.map_uid < self.horizon:
                rows[row.name].append(row)
        return rows


def _size(account: OpenAccount, name: FileName) -> int:
    status = fs.stat(account.home.path(name))
    return status.st_size if status else 0
