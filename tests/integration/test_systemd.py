"""The units in config/systemd/, with this checkout's program and temporary paths put in."""

import configparser
import os
import shlex
import shutil
import socket
import ssl
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.support.certificate import self_signed
from tests.support.cli import PROJECT, Cli, environment
from tests.support.imap import Imap
from tests.support.lmtp import Client, codes
from tests.support.mail import noise, plain, with_attachment
from tests.support.server import Server

BOB = "bob@example.org"


@pytest.fixture
def units(tmp_path):
    (directory := tmp_path / "units").mkdir()
    for unit in (PROJECT / "config/systemd").iterdir():
        text = unit.read_text().replace("/opt/lmtp-deliver/bin", str(Path(sys.executable).parent))
        (directory / unit.name).write_text(text.replace("/etc/lmtp-deliver", str(tmp_path)))
    return directory


def command(unit, key="ExecStart"):
    parser = configparser.ConfigParser(strict=False, interpolation=None)
    parser.read(unit)
    return shlex.split(parser["Service"][key])


def test_systemd_finds_no_fault_and_little_exposure(units):
    program = shutil.which("systemd-analyze") or pytest.skip("needs the systemd package")
    done = subprocess.run([program, "verify", *units.iterdir()], capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
    for service in units.glob("*.service"):
        subprocess.run([program, "security", "--offline=1", "--threshold=20", service], check=True)


def test_units_refuse_a_missing_store_then_serve_reload_and_run_the_jobs(units, cli, tmp_path):
    settings = f'[storage]\nroot = "{cli.root}"\nmin_free = 0\n[lmtp]\nworkers = 1\n'
    (tmp_path / "lmtp-deliver.toml").write_text(f'{settings}listen = "unix:{tmp_path}/lmtp"\n')
    unit, env = units / "lmtp-deliver.service", environment(NOTIFY_SOCKET=f"{tmp_path}/notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.settimeout(60)
        systemd.bind(env["NOTIFY_SOCKET"])
        assert subprocess.run(command(unit), env=env, timeout=60).returncode == 1
        cli.ok("init")
        with subprocess.Popen(command(unit), env=env) as server:
            try:
                assert b"READY=1" in systemd.recv(4096)
                reload = [
                    x.replace("$MAINPID", str(server.pid)) for x in command(unit, "ExecReload")
                ]
                subprocess.run(reload, check=True)
                while b"READY=1" not in systemd.recv(4096):
                    pass
                with Client(tmp_path / "lmtp") as client:
                    assert codes(client.deliver(plain(), BOB)) == ["250 2.0.0"]
            finally:
                server.terminate()
    assert server.returncode == os.EX_OK
    cli.ok("expunge", BOB, 1)
    for job, expected in (("nightly", b": 1 message"), ("weekly", b"all is sound")):
        program = command(units / f"lmtp-deliver-{job}.service")
        assert expected in subprocess.check_output(program, env=environment(), timeout=60)


@pytest.mark.parametrize("job", ["nightly", "weekly"])
@pytest.mark.parametrize(("uptime", "waits"), [("40.52", True), ("1800.01", False)])
def test_no_job_runs_straight_after_boot(units, tmp_path, job, uptime, waits):
    assert "\nPersistent=no\n" in (units / f"lmtp-deliver-{job}.timer").read_text()
    (clock := tmp_path / "uptime").write_text(f"{uptime} 7.00\n")
    shell, option, script = command(units / f"lmtp-deliver-{job}.service", "ExecStartPre")
    script = script.replace("$$", "$").replace("/proc/uptime", str(clock))
    fake_sleep = f"sleep() {{ echo waited; echo 1800.00 7.00 >{clock}; }}; "
    output = subprocess.check_output([shell, option, fake_sleep + script], timeout=60)
    assert output == (b"waited\n" if waits else b"")


def documented_environment(shared):
    """The file in docs/guides/systemd.md, filled in."""
    guide = (PROJECT / "docs/guides/systemd.md").read_text()
    lines = guide.partition("/etc/default/lmtp-deliver <<'END'\n")[2].partition("\nEND")[0]
    ledger = urlsplit(shared.ledger)
    values = os.environ | {
        "LMTP_DELIVER_ATTACHMENTS__ROOT": shared.root,
        "LMTP_DELIVER_ATTACHMENTS__LEDGER": shared.ledger.replace(f":{ledger.password}", ""),
        "PGPASSWORD": ledger.password,
    }
    names = [line.partition("=")[0] for line in lines.splitlines()]
    return {name: values[name] for name in [*names, "AWS_EC2_METADATA_DISABLED"]}


def test_documented_variables_suffice_to_share_and_to_collect(units, shared, tmp_path):
    cli, env = Cli(tmp_path / "node"), documented_environment(shared)
    settings = f'[storage]\nroot = "{cli.root}"\nmin_free = 0\n[attachments]\ngrace = "0s"\n'
    (tmp_path / "lmtp-deliver.toml").write_text(settings)
    cli.ok("deliver", BOB, input=with_attachment(noise(50_000)), env=env)
    assert len(shared.blobs()) == 1
    cli.ok("expunge", BOB, 1, env=env)
    subprocess.run(command(units / "lmtp-deliver-nightly.service"), env=env, check=True, timeout=60)
    assert shared.blobs() == []
    for unit in units.glob("*.service"):
        assert command(unit, "EnvironmentFile") == ["-/etc/default/lmtp-deliver"]
        assert {"AF_INET", "AF_INET6"} <= {*command(unit, "RestrictAddressFamilies")}


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_capabilities_of_the_unit_suffice_for_the_imap_ports(units, cli, tmp_path):
    unit = units / "lmtp-deliver.service"
    granted = set(command(unit, "AmbientCapabilities")) & {*command(unit, "CapabilityBoundingSet")}
    only = ",".join(["-all", *(f"+{name.removeprefix('CAP_').lower()}" for name in granted)])
    confined = ["setpriv", "--no-new-privs", "--inh-caps=-all", f"--bounding-set={only}"]
    host = "127.1.{}.{}".format(
        *divmod(os.getpid() % 65536, 256)
    )  # its own, as the ports are fixed
    (users := tmp_path / "users").write_text(f"{BOB}:{{PLAIN}}secret\n")
    settings = {"users.file": users, "tls.cert": (pem := self_signed(tmp_path / "pem"))}
    settings |= {"imap.listen": f"{host}:143", "imap.listen_tls": f"{host}:993"}
    with Server(Cli(cli.root, program=[*confined, *cli.program]), settings):
        for port, tls in ((143, None), (993, ssl.create_default_context(cafile=pem))):
            with Imap((host, port), BOB, tls=tls) as client:
                assert client.ok("SELECT INBOX").numbered("EXISTS") == [0]
