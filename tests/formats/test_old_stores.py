"""Every store that a release has written must open whole. See make.py."""

import json
import tarfile

import pytest

from store import Store
from tests.formats.make import BOB, FILE, HERE, describe, unpack
from tests.support import disk

NAMES = sorted(path.stem for path in HERE.glob("version-*.json"))


@pytest.fixture(params=NAMES)
def expected(request, root):
    unpack(request.param, root.parent)
    return json.loads((HERE / f"{request.param}.json").read_text())


def test_it_reads_as_it_was_written(expected, root):
    assert describe(Store(root, read_only=True)) == expected


def test_it_takes_upkeep_and_new_mail(expected, open_store, root):
    store, blobs = open_store(min_size=1000, grace=0), disk.blob_count(root)
    assert not store.purge(compact=True).problems
    assert describe(store) == expected
    inbox = store.account(BOB).mailbox()
    assert inbox.message(inbox.save(FILE).uid).read() == FILE
    assert disk.blob_count(root) == blobs
    assert not store.account(BOB).rebuild().new_uidvalidity


def test_mail_that_was_expunged_under_version_2_can_be_undeleted(open_store, root):
    unpack("version-2", root.parent)
    account = open_store().account(BOB)
    assert [each.uid for each in account.deleted()] == [2, 10, 11, 12]
    assert account.undelete().copied == 4


def test_the_newest_has_every_kind_of_file():
    with tarfile.open(HERE / f"{NAMES[-1]}.tar.xz") as archive:
        names = "".join(f"{name}\n" for name in archive.getnames())
    indexes = [
        f"{base}{end}\n"
        for base in ("/index", "/map.index")
        for end in ("", ".backup", ".log", ".log.2")
    ]
    others = ["index.cache", "/hashes/", "/quarantine/", "/indexes/users/", "INBOX/dbox-Mails/u."]
    others += ["/accounts/example.org/bob", "storage/lmtp-deliver.account", "storage/expunged"]
    alt = [f"alt/users/example.org/bob/{x}" for x in ("storage/m.", "mailboxes/3/dbox-Mails/u.")]
    assert [kind for kind in (*indexes, *others, *alt) if kind not in names] == []
