"""A table agrees with a dict. A damaged snapshot or cache gives no value that was not written."""

from pathlib import Path
from unittest.mock import patch

from store import fs, header
from store.index import cachefile, snapshot, table
from store.index.cachefile import CacheFile
from store.index.snapshot import Snapshot
from store.index.table import Table
from tests.fuzz.inputs import Choices, damaged, file_of, may_refuse, random_choices

COLUMNS, OWNER = "<IB", b"mailbox"
UIDS = (0, 1, 2, 255, 256, 257, 2**32 - 1)
seeds = random_choices


def change(rows, model, keys, choices):
    for _ in range(choices.below(16)):
        action = choices.among("add", "add", "update", "remove") if model else "add"
        key = next(keys) if action == "add" else choices.among(*model)
        if action == "remove":
            rows.remove(model.pop(key)[0])
        else:
            model[key] = (key, choices.below(255), b"")
            getattr(rows, action)(model[key])


def check_table(rows, model, choices, *, sound):
    start = choices.below(100)
    for key in start, *model:
        with may_refuse(sound):
            assert rows.get(key) == model.get(key)
    with may_refuse(sound):
        assert list(rows.rows(start)) == [row for key, row in model.items() if key >= start]
    with may_refuse(sound):
        assert rows.last() == max(model.values(), default=None)


def opened(data):
    with file_of(data) as path:
        return Snapshot(path)


def run_snapshot(choices):
    model, keys, old = {}, iter(range(1, 100, 2)), None
    for _ in range(1 + choices.below(3)):
        change(rows := Table(COLUMNS, tuple, old), model, keys, choices)
        check_table(rows, model, choices, sound=True)
        valid = b"".join(snapshot.encode({"row size": rows.row_size}, rows.pages(), old))
        old = opened(valid)
    stored = damaged(valid, choices)
    with may_refuse(sound := stored.startswith(valid)):
        rows = Table(COLUMNS, tuple, found := opened(stored))
        check_table(rows, model, choices, sound=sound)
        found.verify()
        assert sound


def append(cache, history, choices):
    uid, name, value = choices.among(*UIDS), choices.among("from", "to"), choices.content()
    history.append((uid, name, value))
    cache.append(uid, {name: value})


def check_cache(cache, history, *, sound):
    """Damage may make a cache forget, so an earlier value may stand for a later one."""
    for uid in UIDS:
        with may_refuse(sound):
            found = cache.read(uid)
            assert {(uid, *item) for item in found.items()} <= set(history)
            assert not sound or found == {name: value for u, name, value in history if u == uid}
    with may_refuse(sound):
        listed = list(cache.uids())
        assert not sound or listed == sorted({uid for uid, *_ in history})
        assert not any(cache.read(uid) for uid in listed if uid not in UIDS)


def run_cache(choices):
    history = []
    with file_of(header.encode(cachefile.MAGIC, {"id": OWNER}) + bytes(4)) as path:
        cache = CacheFile(fs.File.for_append(path), OWNER)
        for _ in range(choices.below(8)):
            append(cache, history, choices)
        valid = Path(path).read_bytes()
    stored = damaged(valid, choices)
    with file_of(stored) as path, may_refuse(sound := stored.startswith(valid)):
        check_cache(cache := CacheFile(fs.File.for_append(path), OWNER), history, sound=sound)
        append(cache, history, choices)
        check_cache(cache, history, sound=sound)


# So that a few rows fill several pages, and some snapshots are read page by page.
@patch.object(table, "PAGE_ROWS", 3)
@patch.object(snapshot, "_READ_WHOLE", 120)
def run(data):
    choices = Choices(data)
    choices.among(run_snapshot, run_cache)(choices)
