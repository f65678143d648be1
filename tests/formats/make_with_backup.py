"""Write a store that has been in use, its backup, and a list of what each holds.

    python -m tests.formats.make_with_backup DIRECTORY/NAME

Release 8e159c8 wrote backup-1 with this file, copied into its checkout. That release kept no record
of accounts or of expunges, so the store has all that an upgrade must cope with for lack of them.
"""

import json
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from store import Options, Store
from tests.formats.make import BOB, _anonymous, describe
from tests.support import mail

COPY, LINKED, LATE = "robert@example.org", "carol@example.net", "late@example.org"
OPTIONS = Options(min_free=0, min_size=200, grace=0)


def message(subject, attachment):
    return mail.with_attachment(mail.noise(600, attachment), subject)


def fill_before_the_backup(root):
    with Store(root, OPTIONS) as store:
        bob = store.account(BOB, create=True)
        for number in range(3):
            bob.mailbox().save(message(f"in the copy too {number}", 0), flags=["\\Seen"])
        store.account(LINKED, create=True).mailbox().save(message("through a link", 1))
    shutil.copytree(root / "users/example.org/bob", root / "users/example.org/robert")
    (root.parent / "volume").mkdir()
    (root / "users/example.net/carol").rename(root.parent / "volume/carol")
    (root / "users/example.net/carol").symlink_to("../../../volume/carol")
    with Store(root, OPTIONS) as store:
        bob = store.account(BOB)
        store.account(COPY).mailbox().save(message("only in the copy", 2))
        for subject in ("purged", "expunged", "moved"):
            bob.mailbox().save(message(subject, subject))
        bob.create_mailbox("Deleted").save(message("in a deleted mailbox", 3))
        bob.create_mailbox("Old name").save(message("in a renamed mailbox", 1))


def change_after_the_backup(root):
    with Store(root, OPTIONS) as store:
        bob = store.account(BOB)
        bob.mailbox().expunge(4)
        bob.delete_mailbox("Deleted")
        assert not store.purge().problems
        bob.mailbox().expunge(5)
        bob.rename_mailbox("Old name", "New name")
        bob.mailbox().move(6, bob.mailbox("New name"))
        for user in (BOB, COPY, LINKED, LATE):
            store.account(user, create=True).mailbox().save(message(f"new for {user}", 4))


def main(name):
    with tempfile.TemporaryDirectory() as directory:
        root, backup = Path(directory, "store"), Path(directory, "backup")
        fill_before_the_backup(root)
        with Store(root, OPTIONS) as store:
            assert not store.backup(backup).problems
        change_after_the_backup(root)
        held = {path.name: describe(Store(path, read_only=True)) for path in (root, backup)}
        Path(f"{name}.json").write_text(json.dumps(held) + "\n")
        with tarfile.open(f"{name}.tar.xz", "w:xz") as archive:
            for each in ("volume", "store", "backup"):
                archive.add(Path(directory, each), each, filter=_anonymous)


if __name__ == "__main__":
    main(sys.argv[1])
