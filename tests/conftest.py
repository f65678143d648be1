import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from store import Options, Store
from tests.support.cli import Cli

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail every test that would skip")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)


def _refuse_skip(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def corpus():
    if not (path := os.environ.get("LMTP_DELIVER_CORPUS")):
        pytest.skip("LMTP_DELIVER_CORPUS does not name the public mail corpus")
    return Path(path)


@pytest.fixture
def root(tmp_path, request):
    """Whatever store a test leaves here must pass the shipped checker."""
    yield (root := tmp_path / "store")
    if (root / "users").exists() and not request.node.get_closest_marker("leaves_damage"):
        with Store(root, read_only=True) as store:
            assert [str(finding) for finding in store.check() if finding.is_damage] == []


@pytest.fixture
def open_store(root):
    """Opens the store in `root`, any number of times, with the given options."""
    opened = []

    def open_store(*, read_only=False, **options):
        opened.append(Store(root, Options(**{"min_free": 0} | options), read_only=read_only))
        return opened[-1]

    yield open_store
    for store in opened:
        store.close()


@pytest.fixture
def cli(root):
    """The real command, on the store in `root`."""
    return Cli(root)
