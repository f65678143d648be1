"""Merge m.* files, and compress them harder. The caller has the maintenance lock."""

from collections.abc import Iterator

from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import COMPACT, MAIL, MailFile
from store.dbox.maintenance.release import MaintenanceRun
from store.dbox.maintenance.rewrite import FileRewriter
from store.dbox.volumes.home import ALTERNATE, PRIMARY, FileName
from store.dbox.volumes.roots import ALT, DATA

_MIN_BATCH_SIZE = 16 << 10
_MAX_FILES_IN_BATCH = 64
# A compact file is merged with new mail only if it is at most this many times as large, so that a
# nightly run rewrites old mail only now and then.
_MAX_MERGE_RATIO = 4


def compact(account: OpenAccount, run: MaintenanceRun) -> None:
    """Rewrite the account's ordinary m.* files as compact ones, each on its own tier."""
    with account.reading() as indexes:
        files = list(indexes.map.files.values())
    rotate_size = account.roots.rotate_size
    batches: list[list[FileName]] = []
    for tier in (PRIMARY, ALTERNATE):
        on_tier = [file for file in files if file.tier == tier]
        batches += _batches(on_tier, rotate_size)
    if batches:
        account.roots.require_space(DATA, ALT)
        FileRewriter(account, run, wanted=lambda _: False).compact(batches)


def _batches(files: list[MailFile], rotate_size: int) -> Iterator[list[FileName]]:
    """Yield groups of files that are to become one compact file each."""
    batch: list[FileName] = []
    size = 0
    for file in files:
        if file.kind != MAIL:
            continue
        if batch and (size + file.end > rotate_size or len(batch) == _MAX_FILES_IN_BATCH):
            yield batch
            batch = []
            size = 0
        batch.append(file.name)
        size += file.end

    # The last batch waits for more mail if it is tiny. Otherwise small compact files fill it up.
    if not batch or size < min(_MIN_BATCH_SIZE, rotate_size // 4):
        return
    compact_files = [file for file in files if file.kind == COMPACT]
    for file in sorted(compact_files, key=lambda file: file.end):
        if file.end <= _MAX_MERGE_RATIO * size and size + file.end <= rotate_size:
            batch.append(file.name)
            size += file.end
    yield batch
