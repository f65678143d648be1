import os

import pytest

from tests.support.cli import Cli
from tests.support.server import Server
from tests.support.site import Site


@pytest.fixture
def site(tmp_path):
    """A new store in `root`, with all its roots inside, and no grace."""
    return Site(tmp_path)


@pytest.fixture
def cli(tmp_path):
    """The real command on that store. A test that ends with a sound store says so itself."""
    return Cli(tmp_path / "store", {"attachments.grace": 0, "attachments.min_size": 200})


@pytest.fixture
def serve(cli, tmp_path):
    """Starts the real server, with IMAP, for the given users."""

    def serve(*users):
        file = tmp_path / "passwd"
        file.write_text("".join(f"{user}:{{PLAIN}}secret\n" for user in users))
        os.utime(file, (0, 0))  # the server waits for a file that has only just changed
        return Server(cli, {"imap.listen": "127.0.0.1:0", "imap.workers": 1, "users.file": file})

    return serve
