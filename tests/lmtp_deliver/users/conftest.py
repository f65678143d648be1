import os

import pytest


@pytest.fixture
def users(tmp_path):
    return tmp_path / "users"


@pytest.fixture
def write(users):
    """Replaces the users file, as if long ago."""

    def write(content):
        (new := users.with_suffix(".new")).write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        os.utime(new, (0, 0))
        new.replace(users)

    return write
