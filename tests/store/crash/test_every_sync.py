"""Leaving out any one sync in the store must make the power-cut test fail."""

from functools import partial

import pytest

from store import StoreError
from tests.support import crashes, mutants
from tests.support.crashes import Trial

# The scenario that misses each sync soonest, where that is not the first save in mdbox.
WHERE = {
    "Cloner.locked:": ("backup", "mdbox"),
    "Cloner.run:": ("copy", "sdbox"),
    "expunge:": ("expunge", "mdbox"),
    "garbage:": ("purge", "sdbox"),
    "next_uidvalidity:": ("create, rename and delete", "mdbox", Trial.cut_and_lose_indexes),
    "Journal.reading:": ("create, rename and delete", "mdbox", Trial.kill_then_read),
    "Journal._settle:": ("copy", "mdbox", Trial.kill_then_read),
    "Journal._catch_up:": (
        "save with a shared attachment",
        "mdbox",
        partial(Trial.kill_then_write, cuts=20),
    ),
    "Journal.resolve:": ("index rewrite", "mdbox"),
    "Salvage.run:file": ("save with a shared attachment", "mdbox", Trial.kill_then_rebuild),
    "Salvage.run:fs": ("save with a shared attachment", "sdbox", Trial.kill_then_rebuild),
    "Relocation._empty:": ("altmove", "sdbox"),
    "CopyOut._write:": ("purge", "mdbox"),
    "Marking._claim:": ("first save", "mdbox", Trial.kill_then_read),
    "sync_names": ("first save", "sdbox"),
    "Singles.write:": ("first save", "sdbox"),
    "Index.rotate:": ("commit and rotate", "mdbox", Trial.cut_and_lose_snapshots),
}


def crash(site, seed):
    if ".heal:" in site:
        return crashes.cut_after_repair(seed)
    hints = (where for part, where in WHERE.items() if part in site)
    name, format, *accident = next(hints, ("first save", "mdbox"))
    return crashes.run(crashes.SCENARIOS[name], format, seed, 1.0, *accident)


def first_failing_seed(site):
    with mutants.without(site):
        for seed in range(2, 200, 3):  # these have their indexes on another root
            try:
                crash(site, seed)
            except (AssertionError, StoreError):
                return seed
    return None


@pytest.mark.parametrize("site", mutants.sync_sites())
def test_leaving_out_this_sync_loses_something(site):
    assert first_failing_seed(site) is not None, "this sync is either needless or untested"
