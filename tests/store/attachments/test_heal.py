"""Repair of a blob that has many references."""

import os
import shutil
from collections import Counter

import pytest

from store import fs
from tests.support import disk, mail
from tests.support.damage import damage, opened, quarantined, state
from tests.support.saving import deliver

SENT = mail.with_attachment(mail.noise(3000))


def damaged_store(root, users, *, has_twin=True, is_split=False):
    """Each of the users has a reference to one damaged blob. Returns the damaged bytes."""
    original = root.with_name(f"{root.name}.original") if is_split else root
    with opened(original) as store:
        deliver(store, SENT, users)
        disk.flip(blob := disk.references(original)[0], -100)
        if has_twin:  # a delivery does not share a damaged blob
            deliver(store, SENT, ["zoe@example.org"])
    if is_split:
        shutil.copytree(original, root)
    return blob.read_bytes()


class CountingOs:
    def __init__(self):
        self.calls = Counter()

    def __getattr__(self, name):
        self.calls[name] += 1
        return getattr(os, name)

    def listdir(self, path):
        names = os.listdir(path)
        self.calls["listed names"] += len(names)
        return names


@pytest.mark.parametrize("is_split", [False, True])
def test_damaged_blob_of_many_accounts_goes_to_quarantine_once(root, is_split):
    users = [f"user{number % 6}@example.org" for number in range(60)]
    damaged = damaged_store(root, users, is_split=is_split)
    assert damage(root, repair=True) == []
    assert (quarantined(root), disk.blob_count(root)) == ([damaged], 1)
    assert [sent for _, sent in state(root).values()] == [SENT] * 61


def test_copies_that_are_damaged_in_different_ways_are_all_kept(root):
    damaged = damaged_store(root, ["bob@example.org"] * 4, is_split=True)
    other = next(path for path in disk.references(root) if path.read_bytes() == damaged)
    disk.flip(other, -200)
    expected = sorted([damaged, other.read_bytes()])
    assert damage(root, repair=True) == []
    assert sorted(quarantined(root)) == expected


def test_twin_is_found_among_the_references_if_hashes_has_lost_it(root):
    damaged = damaged_store(root, ["bob@example.org", "carol@example.org"])
    shutil.rmtree(disk.references(root)[0].parent / "hashes")
    assert damage(root, repair=True) == []
    assert quarantined(root) == [damaged]


@pytest.mark.leaves_damage
@pytest.mark.parametrize("is_split", [False, True])
def test_blob_without_a_sound_twin_is_left_as_it_is(root, is_split):
    damaged = damaged_store(root, ["bob@example.org"] * 5, has_twin=False, is_split=is_split)
    assert len(damage(root, repair=True)) == 5
    assert quarantined(root) == []
    assert [path.read_bytes() for path in disk.references(root)] == [damaged] * 5


@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize("has_twin", [False, True])
@pytest.mark.parametrize("per_account", [2, 1000])
def test_repair_takes_calls_in_proportion_to_the_references(
    tmp_path, monkeypatch, per_account, has_twin, is_split
):
    def calls_to_repair(references):
        root = tmp_path / str(references)
        users = [f"user{number // per_account}@example.org" for number in range(references)]
        damaged_store(root, users, has_twin=has_twin, is_split=is_split)
        with monkeypatch.context() as patch:
            patch.setattr(fs, "os", counting := CountingOs())
            left = damage(root, repair=True)
        assert len(left) == (0 if has_twin else references)
        return counting.calls.total()

    assert calls_to_repair(120) <= 4.1 * calls_to_repair(30)
