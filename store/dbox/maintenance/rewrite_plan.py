"""Compare an account's mail files with its map, to choose those that must be rewritten."""

from collections import Counter
from collections.abc import Callable

from store import fs
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import TOMBSTONES, MapRow
from store.dbox.files import inventory
from store.dbox.volumes.home import FileName


class RewritePlan:
    """Sorts out files. The caller has the maintenance lock, so they only appear and grow."""

    def __init__(self, account: OpenAccount, wanted: Callable[[MapRow], bool]) -> None:
        self._account = account
        # Files are made under the account lock. So a file that is seen under that lock is either
        # in the map or an orphan, and is not one that a writer is about to list.
        with account.reading() if account.roots.read_only else account.locked() as indexes:
            on_disk = set(account.home.mail_files()) - set(indexes.map.garbage_files)
            mdbox_files = {file.name: file for file in indexes.map.files.values()}
            self.next_map_uid = indexes.map.next_map_uid
            """Rows from this map UID on are newer than the plan."""

        self.wanted_files: set[FileName] = set()
        """Files with a wanted row. Newer rows are left for the next time."""
        bytes_in_rows: Counter[FileName] = Counter()
        for row in inventory.map_rows(account):
            bytes_in_rows[row.name] += row.length
            if row.map_uid < self.next_map_uid and wanted(row):
                self.wanted_files.add(row.name)

        self.unknown_files = sorted(on_disk - mdbox_files.keys() - bytes_in_rows.keys())
        """Files on disk that the map knows nothing of."""

        self.files_with_waste: set[FileName] = set()
        """m.* files that are empty, or hold bytes that no row names."""
        for name, file in mdbox_files.items():
            if file.kind == TOMBSTONES:
                continue
            used = bytes_in_rows[name]
            if not used or file_size(account, name) > file.start + used:
                self.files_with_waste.add(name)

    def rows_in(self, files: set[FileName]) -> dict[FileName, list[MapRow]]:
        """Return the rows of each of these files, without those that are newer than the plan."""
        if not files:
            return {}
        rows: dict[FileName, list[MapRow]] = {name: [] for name in sorted(files)}
        for row in inventory.map_rows(self._account):
            if row.name in rows and row.map_uid < self.next_map_uid:
                rows[row.name].append(row)
        return rows


def file_size(account: OpenAccount, name: FileName) -> int:
    """Return the size of a mail file, or 0 if it is missing."""
    status = fs.stat(account.home.path(name))
    return status.st_size if status else 0
