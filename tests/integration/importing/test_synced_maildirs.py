"""The Maildirs that the real mbsync and offlineimap write."""

from datetime import UTC, datetime

import pytest

from tests.support.mail import plain
from tests.support.old_server import append
from tests.support.syncers import sync_with

RELAYED = b"Received: by mx.example.org;\r\n Fri, 11 Feb 2011 10:00:00 +0100\r\n" + plain()
SENT = b"Date: Sat, 12 Feb 2011 10:00:00 +0000\r\n" + plain()


@pytest.mark.parametrize("program", ["mbsync", "offlineimap"])
def test_folders_flags_and_dates_are_kept(program, old, there, user, cli, here, tmp_path):
    append(there, "INBOX", RELAYED)
    append(there, "Work/Entw&APw-rfe", SENT, flags=r"\Seen \Answered \Flagged")
    append(there, "Work/Empty")
    sync_with(program, old.imap_address, user, tmp_path / "mail")

    cli.ok("import", user, tmp_path / "mail")

    assert here("flags") == {
        "INBOX": [set()],
        "Work": [],
        "Work/Empty": [],
        "Work/Entwürfe": [{r"\Seen", r"\Answered", r"\Flagged"}],
    }
    dates = here("received")
    assert dates["INBOX"] == [datetime(2011, 2, 11, 9, tzinfo=UTC)]
    assert dates["Work/Entwürfe"] == [datetime(2011, 2, 12, 10, tzinfo=UTC)]
