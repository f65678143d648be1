"""Write a small store with every kind of file and record, and a list of what it holds.

    python -m tests.formats.make NAME

Every later version must open each of these whole. So add one when a release adds to the format,
and never replace one that a release has written.
"""

import base64
import hashlib
import json
import sys
import tarfile
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

import dkim
import nacl.signing

from store import Options, Store, Target
from store.dbox.records.assembly import Assembly
from store.index import index
from tests.support import mail

HERE = Path(__file__).parent
BOB, JORG = "bob@example.org", "jörg@bücher.example"
KEY = nacl.signing.SigningKey(bytes(32))
FILE = mail.with_attachment(mail.noise(3000))


def describe(store):
    """All that a user could miss."""

    def of_message(each):
        facts = [each.uid, each.guid, sorted(each.flags), each.modseq, each.received.isoformat()]
        subject = (each.header("subject") or b"").decode()
        return [
            *facts,
            subject,
            list(map(list, each.dkim())),
            hashlib.sha256(each.read()).hexdigest(),
        ]

    def of_mailbox(box):
        return [box.guid, list(box.status()), list(map(of_message, box.messages()))]

    return {
        account.name: [
            account.subscriptions(),
            {x.name: of_mailbox(x) for x in account.mailboxes()},
        ]
        for account in store.accounts()
    }


def unpack(name, directory):
    """Unpack one of the archives here, with its links and modes as they were."""
    with tarfile.open(HERE / f"{name}.tar.xz") as archive:
        archive.extraction_filter = lambda member, path: member
        archive.extractall(directory)


def opened(root, **options):
    record = b"v=DKIM1; k=ed25519; p=" + base64.b64encode(bytes(KEY.verify_key))
    always = {"min_free": 0, "min_size": 1000, "dkim_check": "full", "dkim_keys": lambda _: record}
    return Store(root, Options(alt_root=root / "alt", **always, **options))


def fill(root):
    store = opened(root)
    inbox = (account := store.account(BOB, create=True)).mailbox()
    for number in range(60):
        inbox.save(mail.plain(number, f"{mail.noise(8, number).hex()} {mail.noise(300).hex()}"))
    store.purge(compact=True)
    inbox.expunge(60)
    store.purge()  # which leaves only the evidence of that expunge
    account.rebuild()
    inbox, archive = account.mailbox(), account.create_mailbox("Entwürfe/alt")
    account.rename_mailbox("Entwürfe", "Archiv")
    account.subscribe("Archiv/alt")
    account.delete_mailbox(account.create_mailbox("Gone").name)
    how = {"signature_algorithm": b"ed25519-sha256"}
    signed = dkim.sign(FILE, b"s", b"example.net", base64.b64encode(bytes(KEY)), **how) + FILE
    inbox.save(signed, flags=["\\Seen", "$Junk"], received=datetime(1999, 12, 31, tzinfo=UTC))
    with mock.patch.object(Assembly, "_from_attachment", side_effect=OSError):
        assert inbox.save(signed).fell_back
    inbox.save(FILE.replace(b"\r\n", b"\n"))
    inbox.save(b"Content-Type: application/x-raw\r\n\r\n" + b"as it is " * 250_000)
    inbox.save(b"")
    inbox.altmove(61)
    inbox.copy("1:3,61", archive)
    single = opened(root, format="sdbox").account(BOB).mailbox()
    uid = single.save(FILE).uid
    archive.altmove(single.copy(uid, archive)[uid])
    inbox.expunge("2,10:12")  # these can be undeleted
    for uid in range(20, 40):  # enough for each log to rotate twice
        inbox.update_flags(uid, ["\\Flagged", "work"])
    [each.structure() for each in inbox.messages("61:*")]
    with opened(root, index_root=root / "indexes").receive() as intake:  # these stay weak
        intake.write(FILE)
        intake.save([Target(user, prefix=b"Delivered-To: someone\r\n") for user in (BOB, JORG)])


def _anonymous(member):
    member.uname = member.gname = ""
    return None if member.name.endswith("/reserve") else member


def main(name):
    with tempfile.TemporaryDirectory() as directory, mock.patch.object(index, "MIN_LOG", 700):
        fill(root := Path(directory, "store"))
        (HERE / f"{name}.json").write_text(json.dumps(describe(Store(root))) + "\n")
        with tarfile.open(HERE / f"{name}.tar.xz", "w:xz") as archive:
            archive.add(root, "store", filter=_anonymous)


if __name__ == "__main__":
    main(sys.argv[1])
