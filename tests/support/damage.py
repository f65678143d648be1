"""A small store with a history, and ways to compare a store with what it was."""

import shutil
from pathlib import Path
from unittest import mock

from store import Options, Store
from store.index import index
from tests.support import disk, mail
from tests.support.saving import BOB, CAROL, deliver

SHARED = mail.with_attachment(mail.noise(300))
OPTIONS = {"min_free": 0, "min_size": 200}


def opened(root, **options):
    return Store(root, Options(**OPTIONS | options))


def state(root):
    """(user, mailbox, uid) -> (flags, bytes)"""
    with Store(root, read_only=True) as store:
        return {
            (account.name, box.name, each.uid): (each.flags, each.read())
            for account in store.accounts()
            for box in account.mailboxes()
            for each in box.messages()
        }


def folders(root, user=BOB):
    """Each mailbox's UIDVALIDITY, and the subscriptions."""
    with Store(root, read_only=True) as store:
        account = store.account(user)
        return {box.name: box.uidvalidity for box in account.mailboxes()}, account.subscriptions()


def damage(root, **how):
    """What check finds, or with `repair` leaves."""
    with Store(root, Options(min_free=0), read_only=not how) as store:
        return [finding for finding in store.check(**how) if finding.is_damage]


def delete_indexes(root, user=BOB):
    for path in disk.home(root, user).rglob("*index*"):
        if path.parent.name != "quarantine":
            path.unlink()


def quarantined(root):
    return [path.read_bytes() for path in sorted(Path(root).rglob("quarantine/*"))]


def fingerprint(root):
    """Changes if any file is written, replaced, sealed, made or removed."""
    paths = (path for path in Path(root).rglob("*") if not path.name.startswith("lease."))
    files = {path: path.stat() for path in paths if path.is_file()}
    return {path: (s.st_ino, s.st_mode, path.read_bytes()) for path, s in files.items()}


def copy_tree(source, target):
    """As `cp -r`: every hard link becomes a file of its own."""
    return shutil.copytree(source, target)


def rotate(root):
    """Give the map and INBOX a snapshot, a backup and two logs."""
    for number in range(2):
        with mock.patch.object(index, "MAX_CHANGES", -1), opened(root) as store:
            store.account(BOB).mailbox().save(mail.plain(f"rotation {number}"))


def populate(root, *, rotated=False):
    """Every kind of file and of transaction. Bob has expunged "gone" and deleted Trash."""
    with opened(root) as store:
        deliver(store, SHARED, [BOB, CAROL])
        bob = store.account(BOB)
        inbox, work = bob.mailbox(), bob.create_mailbox("Draft")
        inbox.save(mail.plain("kept"), flags=["\\Seen"])
        work.save(mail.plain("filed"))
    if rotated:
        rotate(root)
    with opened(root, format="sdbox") as store:
        deliver(store, mail.plain("single"))
    with opened(root) as store:
        bob = store.account(BOB)
        inbox = bob.mailbox()
        bob.rename_mailbox("Draft", "Work")
        bob.subscribe("Work")
        inbox.copy(1, bob.mailbox("Work"))
        inbox.copy(2, bob.create_mailbox("Trash"))
        bob.delete_mailbox("Trash")
        inbox.update_flags(1, ["\\Flagged", "urgent"])
        inbox.expunge(inbox.save(mail.plain("gone")).uid)
        for each in inbox.messages():
            each.header("subject")
