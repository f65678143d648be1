import shutil

import pytest


@pytest.fixture
def swaks():
    return shutil.which("swaks") or pytest.skip("needs the swaks package")
