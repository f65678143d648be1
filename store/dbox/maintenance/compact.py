"""Rewrite m.* files harder, several into one. The caller has the maintenance lock."""

from collections.abc import Iterator

from store.dbox.account.open_account import OpenAccount
from store.dbox.account.rows import COMPACT, MAIL, MailFile
from store.dbox.maintenance.release import Tally
from store.dbox.maintenance.rewrite import Relocation
from store.dbox.volumes.home import ALTERNATE, PRIMARY, FileName
from store.dbox.volumes.roots import ALT, DATA

_WORTHWHILE = 16 << 10
_MERGE_UP_TO = 4  # times the new mail, so that a nightly run rewrites old mail only now and then
_FILES_AT_ONCE = 64


def compact(account: OpenAccount, tally: Tally) -> None:
    with account.reading() as indexes:
        files = list(indexes.map.files.values())
    limit = account.roots.rotate_size
    by_tier = ([file for file in files if file.tier == tier] for tier in (PRIMARY, ALTERNATE))
    if batches := [batch for own in by_tier for batch in _batches(own, limit)]:
        account.roots.require_space(DATA, ALT)
        Relocation(account, tally, lambda _: False).compact(batches)


def _batches(files: list[MailFile], limit: int) -> Iterator[list[FileName]]:
    batch: list[FileName] = []
    size = 0
    for file in (file for file in files if file.kind == MAIL):
        if batch and (size + file.end > limit or len(batch) == _FILES_AT_ONCE):
            yield batch
            batch, size = [], 0
        batch.append(file.name)
        size += file.end
    if size >= min(_WORTHWHILE, limit // 4) and batch:
        for file in sorted((file for file in files if file.kind == COMPACT), key=lambda f: f.end):
            if file.end <= _MERGE_UP_TO * size and size + file.end <= limit:
                batch.append(file.name)
                size += file.end
        yield batch
