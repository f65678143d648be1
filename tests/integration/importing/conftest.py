import itertools
import os
import tempfile
from pathlib import Path

import pytest

from tests.support.dovecot import PASSWORD, PROGRAM
from tests.support.old_server import Meddler, OldServer

_numbers = itertools.count()


@pytest.fixture(scope="module")
def scratch():
    """The user nobody cannot reach tmp_path."""
    if not PROGRAM or os.geteuid():
        pytest.skip("needs Dovecot, and root")
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)
        yield Path(directory)


@pytest.fixture(scope="module")
def old(scratch):
    with OldServer(scratch / "old") as server:
        yield server


@pytest.fixture
def user():
    """One whose account on the old server is still empty."""
    return f"user{next(_numbers)}@example.org"


@pytest.fixture
def there(old, user):
    with old.imap(user) as imap:
        yield imap


@pytest.fixture
def meddler(old):
    with Meddler(old.imap_address) as proxy:
        yield proxy


@pytest.fixture
def pull(cli, user, meddler):
    """Import the user through the meddler. Gives all that the command printed."""

    def pull(*options, status=0, url=meddler.url, password=PASSWORD):
        done = cli.run("import", user, url, "--password-stdin", *options, input=password.encode())
        output = (done.stderr + done.stdout).decode()
        assert done.returncode == status, output
        assert "internal error" not in output
        return output

    return pull


@pytest.fixture
def here(open_store, user):
    """What the account holds, by mailbox: the bytes of each message, or one attribute."""

    def here(attribute=None):
        return {
            box.name: [getattr(x, attribute) if attribute else x.read() for x in box.messages()]
            for box in open_store().account(user).mailboxes()
        }

    return here
