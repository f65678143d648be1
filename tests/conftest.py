import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from store import Options, Store
from tests.support.cli import Cli
from tests.support.service import reserve_port

pytest_plugins = ["tests.support.shared"]
LONG_FOLDERS = [Path(__file__).parent / name for name in ("integration", "store/crash")]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail every test that would skip")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as long whatever is in a folder of long tests, or starts S3 and PostgreSQL."""
    for item in items:
        is_in_long_folder = any(item.path.is_relative_to(folder) for folder in LONG_FOLDERS)
        if is_in_long_folder or "shared" in item.fixturenames:
            item.add_marker(pytest.mark.long)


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


@pytest.fixture(scope="session", autouse=True)
def _no_real_aws():
    """Left to its defaults, an S3 client asks the metadata address for keys and then calls AWS."""
    with pytest.MonkeyPatch.context() as patch, reserve_port() as closed:
        for name in list(os.environ):
            if name.startswith("AWS_") or name.lower().endswith("_proxy"):
                patch.delenv(name)
        nowhere = "http://{}:{}".format(*closed.getsockname())
        for name, value in {
            "AWS_ACCESS_KEY_ID": "dummy-access-key",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
            "AWS_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": nowhere,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_EC2_METADATA_SERVICE_ENDPOINT": nowhere,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "BOTO_CONFIG": os.devnull,
        }.items():
            patch.setenv(name, value)
        yield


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
