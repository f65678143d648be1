"""Look at what a store does to its files, and step into the middle of its operations."""

from contextlib import contextmanager
from pathlib import Path

import pytest

from store import fs

BOB, CAROL = "bob@example.org", "carol@example.org"


class Crash(BaseException):
    """Nothing in the store may handle it and go on."""


def crash():
    raise Crash


def once_before(monkeypatch, owner, name, action):
    """Run `action` just before the next call of a function."""
    original = getattr(owner, name)

    def hooked(*arguments, **options):
        monkeypatch.setattr(owner, name, original)
        action()
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, hooked)


@contextmanager
def opened_paths():
    paths, original = [], fs.File.__init__

    def noting(file, path, *arguments):
        paths.append(Path(path))
        original(file, path, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fs.File, "__init__", noting)
        yield paths


def is_mail_file(path):
    return path.name.startswith(("m.", "u."))


def mail_files(root):
    return sorted(filter(is_mail_file, root.rglob("*")))


def contents(root):
    """Of every file but the locks."""
    files = (path for path in root.rglob("*") if path.is_file() and path.parent.name != "locks")
    return {path: path.read_bytes() for path in files}


def holding(root, text):
    return [path for path, data in contents(root).items() if text in data]


def read_all(mailbox):
    return [message.read() for message in mailbox.messages()]
