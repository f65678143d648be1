"""Pull one account from a Dovecot over IMAP: by `import`, and by `doveadm backup` with imapc.

The source holds modern.tar.xz in plain mdbox, and its caches are warm. The receiving Dovecot has
the imapc settings that its manual gives for a migration, and is measured in each of its modes. The
target holds against the fastest. Both sides sync.
"""

import tempfile
from contextlib import ExitStack
from itertools import count
from pathlib import Path

from bench import mail, search, table
from bench.imap import compare, in_turn
from bench.reader import Reader
from bench.servers import Dovecot
from store import Store
from tests.support.cli import Cli
from tests.support.dovecot import PASSWORD
from tests.support.imap import literal
from tests.support.mail import noise, with_attachment

USER = "moving@example.org"
MIN_RATIO = 1
ATTACHMENT_SIZES_MIB = (10, 100, 500)
MAX_GROWTH_MB = 20
MODES = {
    "plain": "Plain mdbox",
    "sis": "With single-instance storage",
    "best": "With that from 16 KiB, and zstd",
}
_numbers = count()


class OurImport:
    def __init__(self, scratch, source):
        self._scratch = scratch
        self._url = "imap://{}:{}".format(*source.imap_address)

    def start_afresh(self):
        self._cli = Cli(Path(tempfile.mkdtemp(dir=self._scratch), "store"))
        Store(self._cli.root).close()

    def pull(self, user):
        """The seconds, and the peak MB."""
        argv = self._cli.argv("import", user, self._url, "--password-stdin")
        return search.run_and_measure(argv, PASSWORD.encode())

    def count(self, user):
        with Store(self._cli.root, read_only=True) as store:
            return store.account(user).usage().messages


class DoveadmBackup:
    def __init__(self, receiver):
        self._receiver = receiver

    def start_afresh(self):
        self._account = f"new{next(_numbers)}@example.org"

    def pull(self, user):
        doveadm = ["doveadm", "-c", self._receiver.config, "-o", f"imapc_user={user}"]
        return search.run_and_measure([*doveadm, "backup", "-R", "-u", self._account, "imapc:"])

    def count(self, _):
        status = self._receiver.doveadm("mailbox", "status", "-u", self._account, "messages", "*")
        return int(status.rpartition(b"=")[2])


def imapc_settings(source):
    return {
        "imapc_host": source.imap_address[0],
        "imapc_port": source.imap_address[1],
        "imapc_password": PASSWORD,
        "imapc_features": "rfc822.size fetch-headers",
        "mail_prefetch_count": 20,
    }


def first_pull(puller):
    puller.start_afresh()
    seconds, _ = puller.pull(USER)
    assert puller.count(USER) == len(mail.modern())
    return seconds


def report_speed(pullers, rounds):
    """Print the table, and return whether the target is met."""
    in_turn(pullers, 0, first_pull)  # This fills the source's caches.
    first_runs = [in_turn(pullers, turn, first_pull) for turn in range(rounds)]
    repeats = [in_turn(pullers, turn, lambda each: each.pull(USER)[0]) for turn in range(rounds)]
    table.head(f"Pull {len(mail.modern()):,} messages", "Ratio to imapc", "Target", "ms")
    ratios = []
    for number, label in enumerate(MODES.values(), 1):
        ratio, with_range, times = compare(first_runs, number)
        table.row(label, with_range, MIN_RATIO, search.in_ms(times))
        ratios.append(ratio)
    _, with_range, times = compare(repeats, 1)
    table.row("Plain mdbox again, with nothing new", with_range, "", search.in_ms(times))
    return min(ratios) >= MIN_RATIO


def report_memory(ours, source):
    """Print the table, and return whether memory stays level."""
    table.head("One message with an attachment of", "Peak MB")
    peaks = []
    for size in ATTACHMENT_SIZES_MIB:
        user = f"large{size}@example.org"
        content = b"".join(noise(1 << 20, seed) for seed in range(size))
        with Reader(source, user) as imap:
            imap.ok(b"APPEND INBOX " + literal(with_attachment(content)))
        peaks.append(ours.pull(user)[1])
        table.row(f"{size} MiB", f"{peaks[-1]:.0f}")
    return max(peaks) - peaks[0] <= MAX_GROWTH_MB


def report(rounds, scratch):
    """Print the tables, and return the names of those that miss their target."""
    with ExitStack() as stack:
        source = stack.enter_context(Dovecot(tempfile.mkdtemp(dir=scratch), "plain"))
        peers = []
        for mode in MODES:
            receiver = Dovecot(tempfile.mkdtemp(dir=scratch), mode, imapc_settings(source))
            peers.append(DoveadmBackup(stack.enter_context(receiver)))
        with Reader(source, USER) as imap:
            imap.ok(b" ".join([b"APPEND INBOX", *map(literal, mail.modern())]))
        ours = OurImport(scratch, source)
        is_met = {
            "Import by IMAP": report_speed([ours, *peers], rounds),
            "Memory of an import": report_memory(ours, source),
        }
    return [name for name, met in is_met.items() if not met]
