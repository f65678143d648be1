"""A Dovecot to move away from, and a proxy that makes it misbehave."""

import socket
import socketserver
import subprocess
import threading
from contextlib import suppress

from tests.support.dovecot import PASSWORD, Dovecot
from tests.support.imap import Imap, literal

MASTER = "admin"
MASTER_PASSWORD = "mäster secret"


class OldServer(Dovecot):
    """It has a master user, and syncs nothing."""

    def _settings(self):
        masters = self.directory / "masters"
        masters.write_text(f"{MASTER}:{{PLAIN}}{MASTER_PASSWORD}\n")
        settings = super()._settings() | {"mail_fsync": "never", "auth_failure_delay": "0"}
        settings["passdb master"] = {"driver": "passwd-file", "args": masters, "master": "yes"}
        settings["service lmtp"]["process_min_avail"] = 0
        # A wrong password in one test would slow down the logins of the next.
        settings["service anvil"]["unix_listener anvil-auth-penalty"] = {"mode": 0}
        return settings

    @property
    def url(self):
        return "imap://{}:{}".format(*self.imap_address)

    def imap(self, user):
        return Imap(self.imap_address, user, PASSWORD)


def mail_crypt(directory):
    """The settings that encrypt all mail with one new key, as mailcow has them."""
    private, public = directory / "private.pem", directory / "public.pem"
    curve = ["-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    subprocess.run(["openssl", "genpkey", *curve, "-out", private], check=True)
    subprocess.run(["openssl", "pkey", "-in", private, "-pubout", "-out", public], check=True)
    private.chmod(0o644)
    keys = {
        "mail_crypt_global_private_key": f"<{private}",
        "mail_crypt_global_public_key": f"<{public}",
        "mail_crypt_save_version": 2,
    }
    return {"mail_plugins": "mail_crypt", "plugin": keys}


def append(imap, folder, *messages, flags="", date="11-Feb-2011 10:00:00 +0100"):
    imap.run(f'CREATE "{folder}"')
    for message in messages:
        imap.ok(f'APPEND "{folder}" ({flags}) "{date}" '.encode() + literal(message))


def expunge(imap, folder, uids):
    imap.ok(f'SELECT "{folder}"')
    imap.ok(rf"UID STORE {uids} +FLAGS (\Deleted)")
    imap.ok(f"UID EXPUNGE {uids}")


def everything(imap):
    """All that a client can see of an account, without changing it."""
    folders = {}
    for attributes, _, name in imap.ok('LIST "" *').named("LIST"):
        if r"\Noselect" in attributes:
            continue
        name = name.decode() if isinstance(name, bytes) else str(name)
        codes = dict(x for x in imap.ok(f'EXAMINE "{name}"').named("OK") if len(x) == 2)
        answers = imap.ok("UID FETCH 1:* (FLAGS INTERNALDATE BODY.PEEK[])").fetched().values()
        messages = [
            (x["UID"], set(x["FLAGS"]) - {r"\Recent"}, x["INTERNALDATE"], x["BODY[]"])
            for x in answers
        ]
        folders[name] = (codes["UIDVALIDITY"], codes["UIDNEXT"], messages)
    lines = imap.ok('LSUB "" *').named("LSUB")
    return folders, sorted(x.decode() if isinstance(x, bytes) else str(x) for _, _, x in lines)


class Meddler(socketserver.ThreadingTCPServer):
    """Passes IMAP on, and keeps the client's lines in `commands`.

    `on_command` is called with each of those first. `rewrite` may change each line of the server's.
    A connection is cut once the server has sent `cut_after` bytes on it.
    """

    daemon_threads = True

    def __init__(self, target, host="127.0.0.1"):
        super().__init__((host, 0), None)
        self._target = target
        self.url = "imap://{}:{}".format(*self.server_address)
        self.commands = []
        self.received = 0
        self.cuts = 0
        self.cut_after = None
        self.on_command = lambda line: None
        self.rewrite = lambda line: line
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def finish_request(self, client, _):
        with socket.create_connection(self._target) as server:
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pass_commands, args=[client, server], daemon=True).start()
            self._pass_responses(server, client)
            with suppress(OSError):
                server.shutdown(socket.SHUT_RDWR)

    def _pass_commands(self, client, server):
        with suppress(OSError), client.makefile("rb") as lines:
            for line in lines:
                self.commands.append(line)
                self.on_command(line)
                server.sendall(line)
        with suppress(OSError):
            server.shutdown(socket.SHUT_RDWR)

    def _pass_responses(self, server, client):
        passed = 0
        with suppress(OSError), server.makefile("rb") as lines:
            for line in lines:
                passed += len(line)
                self.received += len(line)
                if self.cut_after and passed > self.cut_after:
                    self.cuts += 1
                    client.sendall(line[: len(line) // 2])
                    break
                client.sendall(self.rewrite(line))
            client.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
