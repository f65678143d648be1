import itertools
from contextlib import ExitStack

import pytest

from tests.support.cli import Cli
from tests.support.server import Server

_numbers = itertools.count()


@pytest.fixture
def serve(cli):
    """Starts servers on the store in `root`, and stops them after the test."""
    with ExitStack() as stack:
        yield lambda *settings, **options: stack.enter_context(Server(cli, *settings, **options))


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared, so each test delivers to accounts of its own."""
    cli = Cli(tmp_path_factory.mktemp("shared") / "store")
    with Server(cli, {"lmtp.hostname": "mx.example.org", "lmtp.max_message_size": "4M"}) as server:
        yield server
    assert not server.events("bug")


@pytest.fixture
def client(server):
    with server.connect() as client:
        yield client


@pytest.fixture
def bob():
    return f"bob{next(_numbers)}@example.org"


@pytest.fixture
def carol():
    return f"carol{next(_numbers)}@example.org"
