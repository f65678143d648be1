import errno

import pytest

from store import InvalidError, Target, UnavailableError, fs
from store.spool import MEMORY_LIMIT
from tests.support import disk
from tests.support.mail import noise
from tests.support.saving import BOB, failing, inbox

LARGE = noise(MEMORY_LIMIT + 1_000_000)


def test_an_abandoned_message_leaves_no_file(open_store, root):
    with open_store().receive() as intake:
        intake.write(LARGE)
        assert list((root / "spool").iterdir()) == []
    assert disk.attachment_files(root) == []


def test_a_message_with_a_failed_write_cannot_be_saved(open_store, monkeypatch):
    with open_store().receive() as intake:
        with monkeypatch.context() as patch:
            patch.setattr(fs.File, "write", failing("ENOSPC"))
            with pytest.raises(OSError, match="space"):
                intake.write(LARGE)
        with pytest.raises(InvalidError):
            intake.save([Target(BOB)])


def test_a_spool_file_that_lost_its_pages_is_not_stored(open_store, monkeypatch):
    (store := open_store()).account(BOB, create=True)
    read = fs.File.read

    def zeros(file, offset, size):
        return bytes(size) if "/spool/" in file.path else read(file, offset, size)

    with store.receive() as intake:
        intake.write(LARGE)
        monkeypatch.setattr(fs.File, "read", zeros)
        assert intake.save([Target(BOB)])[0].errno == errno.EIO
    assert inbox(store) == {}


def test_nothing_is_spooled_into_the_mount_point_of_a_missing_volume(open_store, root):
    with open_store().receive() as intake:
        intake.write(LARGE[:100_000])
        away = root.rename(root.with_name("away"))
        root.mkdir()
        with pytest.raises(UnavailableError):
            intake.write(LARGE)
    assert list(root.iterdir()) == []
    away.rename(root)
