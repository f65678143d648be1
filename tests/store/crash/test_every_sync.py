"""Leaving out any one sync in the store must make a power-cut test fail."""

from functools import cache, partial

import pytest

from store import StoreError
from tests.support import crashes, mutants
from tests.support.crashes import Trial
from tests.support.interrupted import trials
from tests.support.interrupted.site import IncompleteError

SEEDS = range(2, 90, 3)  # these have their indexes on another root


def scenario(name, format, accident=None):
    return partial(crashes.run, crashes.SCENARIOS[name], format, accident=accident)


def command(name):
    """Only the power cut that follows a whole run."""
    return partial(trials.crash, name, "mdbox", limit=0)


FIRST_SAVE = scenario("first save", "mdbox")
SHARED = "save with a shared attachment"
# The test that misses each sync soonest, where that is not FIRST_SAVE.
WHERE = {
    ".heal:": crashes.cut_after_repair,
    "ImportLog.append:": crashes.cut_during_an_import,
    "Cloner.locked:": scenario("backup", "mdbox"),
    "Cloner.run:": scenario("copy", "sdbox"),
    "expunge:": scenario("expunge", "mdbox"),
    "remove_durably:": command("give up home"),
    "move_durably:": trials.cut_after_removal,
    "_sync_tree:": trials.cut_between_copy_and_removal,
    "_move_home:": trials.kill_during_removal,
    "next_uidvalidity:": scenario("create, rename and delete", "mdbox", Trial.cut_and_lose_indexes),
    "scripts:_read_file:": scenario("store a script", "mdbox", Trial.kill_then_read),
    "OpenAccount.reading:": scenario("create, rename and delete", "mdbox", Trial.kill_then_read),
    "OpenIndexes.sync_weak_transactions:": scenario("copy", "mdbox", Trial.kill_then_read),
    "OpenIndexes._catch_up:": crashes.cut_after_unsynced_transaction,
    "WriteHandle.resolve:": scenario("index rewrite", "mdbox"),
    "Salvage._scan_mail_files:file": scenario(SHARED, "mdbox", Trial.kill_then_rebuild),
    "Salvage._scan_mail_files:fs": scenario(SHARED, "sdbox", Trial.kill_then_rebuild),
    "FileRewriter._log_rewrite:": scenario("altmove", "sdbox"),
    "RecordCopier._write:": scenario("purge", "mdbox"),
    "RootInitializer._claim:": scenario("first save", "mdbox", Trial.kill_then_read),
    "WriteHandle.run:": scenario("expunge", "mdbox"),
    "sync_names": scenario("first save", "sdbox"),
    "SdboxWriter.write:": scenario("first save", "sdbox"),
    "Index.rotate:": scenario("commit and rotate", "mdbox", Trial.cut_and_lose_snapshots),
}


def first_failing_seed(power_cut):
    for seed in SEEDS:
        try:
            power_cut(seed=seed)
        except (AssertionError, StoreError, IncompleteError, FileNotFoundError):
            return seed
    return None


@cache
def control(power_cut, seed):
    """With every sync in place, the same test must pass, or its failure would prove nothing."""
    return power_cut(seed=seed)


@pytest.mark.parametrize("site", mutants.sync_sites())
def test_leaving_out_this_sync_loses_something(site):
    power_cut = next((test for part, test in WHERE.items() if part in site), FIRST_SAVE)
    with mutants.without(site):
        seed = first_failing_seed(power_cut)
    assert seed is not None, "this sync is either needless or untested"
    assert control(power_cut, seed) > 0
