"""The ways in which a newcomer gets the program. Each starts from a copy of the tracked files."""

import os
import shlex
import shutil
import signal
import subprocess
import sys

import pytest

from lmtp_deliver.settings import Settings
from tests.support.cli import PROJECT, Cli, environment
from tests.support.disk import blob_count
from tests.support.lmtp import as_sent, codes
from tests.support.mail import noise, with_attachment
from tests.support.server import Server

USERS = ("bob@example.org", "carol@example.org")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, env=environment(), **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    if not (shutil.which("git") and shutil.which("make") and (PROJECT / ".git").exists()):
        pytest.skip("needs git, make and a git checkout")
    copy = tmp_path / "checkout"
    names = run("git", "ls-files", "-zco", "--exclude-standard", cwd=PROJECT).split("\0")
    for name in (each for each in names if (PROJECT / each).is_file()):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(PROJECT / name, copy / name)
    return copy


def wheel(checkout):
    run(sys.executable, "-m", "build", cwd=checkout)  # by way of the source archive
    return next(checkout.glob("dist/*.whl"))


def git_url(checkout):
    identity = ("-c", "user.name=Test", "-c", "user.email=test@example.org")
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-nm", "All"]):
        run("git", *identity, *command, cwd=checkout)
    return f"git+file://{checkout}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_installed_command_does_the_main_job_without_the_checkout(checkout, root, tmp_path, source):
    venv, message = tmp_path / "venv", with_attachment(noise(100_000))
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    pip = (sys.executable, "-m", "pip", "--python", venv / "bin/python")
    run(*pip, "install", "--no-compile", source(checkout), cwd=tmp_path)
    shutil.rmtree(checkout)
    cli = Cli(root, program=[venv / "bin/lmtp-deliver"])
    with Server(cli, cwd=tmp_path) as server:
        assert codes(server.deliver(message, *USERS)) == ["250 2.0.0"] * 2
    assert [as_sent(cli.ok("fetch", user, 1, cwd=tmp_path)) for user in USERS] == [message] * 2
    assert blob_count(root) == 1
    assert "file.bin" in cli.text("show", USERS[0], 1, cwd=tmp_path)
    assert cli.text("--version").startswith("lmtp-deliver ")


def test_make_run_prints_commands_that_work(checkout):
    env = environment(LMTP_DELIVER_LMTP__LISTEN="127.0.0.1:0", PIP_NO_COMPILE="0", MAKEFLAGS="")
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = ["make", "run", f"PYTHON={sys.executable}"]
    with subprocess.Popen(command, cwd=checkout, env=env, process_group=0, **output) as make:
        try:
            printed = ""
            while " listening " not in (line := make.stdout.readline()):
                assert line, printed
                printed += line
            address = line.partition("address=")[2].split()[0]
            hints = dict(each.split(": ", 1) for each in printed.splitlines() if ": " in each)
            assert str(Settings().lmtp.listen[0]) in hints["Try"]
            send = hints["Try"].replace(str(Settings().lmtp.listen[0]), address)
            assert run(*shlex.split(send), cwd=checkout).count("250 2.0.0 Saved") == 2
            stats = run(*shlex.split(hints["Then"]), cwd=checkout)
            assert ["Attachments", "1"] in [row.split() for row in stats.splitlines()]
        finally:
            os.killpg(make.pid, signal.SIGTERM)
