import pytest
from click.testing import CliRunner

from lmtp_deliver.cli import cli as top


@pytest.fixture
def run(root, monkeypatch):
    """The command within this process, and without the final sync. Gives what it printed."""
    monkeypatch.setattr("lmtp_deliver.runtime.logs.configure", lambda *_, **__: None)
    monkeypatch.setattr("lmtp_deliver.transfer.writing.sync", lambda _: None)

    def run(*arguments, status=0):
        arguments = [f"-ostorage.root={root}", "-ostorage.min_free=0", *map(str, arguments)]
        done = CliRunner().invoke(top, arguments, standalone_mode=False, catch_exceptions=False)
        assert done.return_value == status, done.output
        return done.output

    return run


@pytest.fixture
def held(open_store):
    """What an account holds, by mailbox: the bytes of each message, or the named attributes."""

    def held(*names, user="bob@example.org"):
        def view(message):
            return tuple(getattr(message, name) for name in names) or message.read()

        boxes = open_store().account(user).mailboxes()
        return {box.name: list(map(view, box.messages())) for box in boxes}

    return held
