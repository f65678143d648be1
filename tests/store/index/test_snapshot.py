import random

import pytest

from store import DamagedError
from store.index import snapshot
from store.index.snapshot import Snapshot
from store.index.table import Table
from tests.support import disk


def written(path, table, old=None):
    path.write_bytes(b"".join(snapshot.encode({"row size": table.row_size}, table.pages(), old)))
    return Snapshot(str(path))


def filled(count, columns="<II", rest=(0, b"")):
    table = Table(columns, tuple, None)
    for key in range(1, count + 1):
        table.add((key, *rest))
    return table


@pytest.mark.parametrize("seed", range(3))
def test_rows_survive_any_changes_between_snapshots(tmp_path, seed):
    chance, model, top, stored = random.Random(seed), {}, 0, None
    table = Table("<II", tuple, None)
    for turn in range(12):
        for _ in range(chance.choice([0, 1, 256, 700])):
            top += chance.randint(1, 2)
            table.add(model.setdefault(top, (top, 0, b"")))
        start = chance.randint(0, top)
        for key in [key for key in model if key >= start][: chance.choice([0, 1, 300])]:
            table.remove(model.pop(key)[0])
        for key in chance.sample(list(model), min(len(model), 2)):
            model[key] = (key, turn, b"")
            table.update(model[key])
        stored = written(tmp_path / str(turn), table, stored)
        for view in table, (table := Table("<II", tuple, stored)):
            assert list(view.rows(start)) == [row for key, row in model.items() if key >= start]
            assert list(map(view.get, range(top + 2))) == list(map(model.get, range(top + 2)))
            assert view.last() == max(model.values(), default=None)


def test_no_flipped_byte_goes_unseen(tmp_path):
    written(path := tmp_path / "index", filled(5))
    for offset in range(path.stat().st_size):
        disk.flip(path, offset)
        with pytest.raises(DamagedError):
            Snapshot(str(path))
        disk.flip(path, offset)


def test_a_bad_page_of_a_large_file_spares_the_others(tmp_path):
    table = Table("<II", tuple, written(path := tmp_path / "index", filled(10_000)))
    disk.flip(path, -20)
    assert table.get(1) == (1, 0, b"")
    with pytest.raises(DamagedError, match="index"):
        table.get(10_000)


def test_columns_of_a_later_release_survive_a_rewrite(tmp_path):
    newer = written(tmp_path / "newer", filled(2, "<III", (0, 7, b"")))
    table = Table("<II", tuple, newer)
    table.update((1, 5, table.get(1)[-1]))
    rewritten = Table("<III", tuple, written(tmp_path / "rewritten", table, newer))
    assert list(rewritten.rows()) == [(1, 5, 7, b""), (2, 0, 7, b"")]
