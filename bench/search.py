"""Search, sort and thread one large mailbox on both servers in turn, each time on a new connection.

The mailbox is modern.tar.xz, delivered again and again, each time with other message ids, subjects
and years. The peer is Dovecot with plain mdbox and no full-text index. Its fts-xapian takes far
longer to build, so it is compared on a second mailbox of 3,000 messages.
"""

import glob
import os
import re
import subprocess
import tempfile
import time
from itertools import count, islice
from pathlib import Path

from bench import mail, table, webmail
from bench.imap import compare, deliver, in_turn
from bench.reader import Reader
from bench.servers import Dovecot, Ours
from tests.support.cli import environment
from tests.support.imap import literal

LARGE = "large@example.org"
SMALL = "small@example.org"
RARE_WORD = "agriculture"  # It is in one message of the 3,000.
MAX_SEARCH_MS = 100
MAX_INDEX_SHARE = 0.25
MAX_INDEXING_MB = 200
# Each command, with the least ratio of speeds that it must reach.
HEADER_COMMANDS = {
    "UID SORT (REVERSE DATE) UTF-8 ALL": 0.5,
    "UID SORT (SUBJECT) UTF-8 ALL": 0.5,
    "UID SORT (DISPLAYFROM) UTF-8 ALL": 0.5,
    "UID THREAD REFERENCES UTF-8 ALL": 0.5,
    "UID THREAD REFS UTF-8 ALL": 0.5,
    "UID SEARCH FROM siemens": 1,
    "UID SEARCH SUBJECT ivshmem": 1,
    "UID FETCH 1:* (FLAGS)": 0.5,
}
WORD_COMMANDS = {f"UID SEARCH {key} {RARE_WORD}": 10 for key in ("BODY", "TEXT")}
UNSYNCED = {"mail_fsync": "never", "default_vsz_limit": "8G"}  # Only reading is measured.
XAPIAN = UNSYNCED | {
    "mail_plugins": "fts fts_xapian",
    "plugin": {"fts": "xapian", "fts_xapian": "partial=3 full=20", "fts_enforced": "yes"},
}
_SMALL_SIZE = 3000
_DELIVERED_AT_ONCE = 1000
_ID_FIELD = re.compile(rb"(?im)^(?:message-id|references|in-reply-to):.*(?:\n[ \t].*)*")


def renumbered(message, number):
    """The message as if it were from another year's threads."""
    header, blank_line, body = message.partition(b"\r\n\r\n")
    header = _ID_FIELD.sub(lambda field: field[0].replace(b"<", b"<%d." % number), header)
    header = re.sub(rb"(?m)^Subject:.*(?:\r\n[ \t].*)*(?=\r)", rb"\g<0> %d" % number, header)
    header = re.sub(rb"(?m)^(Date:.* )20\d\d ", rb"\g<1>%d " % (1990 + number), header)
    return header + blank_line + body


def messages(size):
    every = (renumbered(each, number) for number in count() for each in mail.modern())
    return islice(every, size)


def fill(server, user, size):
    """Return the number of bytes that were delivered."""
    remaining = messages(size)
    total = 0
    while batch := list(islice(remaining, _DELIVERED_AT_ONCE)):
        if isinstance(server, Ours):
            deliver(server, user, batch)
        else:  # Dovecot's LMTP would take a quarter of an hour to fill one mailbox.
            with Reader(server, user) as imap:
                imap.ok(b" ".join([b"APPEND INBOX", *map(literal, batch)]))
        total += sum(map(len, batch))
    return total


def timed(server, user, command):
    """The seconds that the command took, and how many messages its answer names."""
    with Reader(server, user, "INBOX") as imap:
        imap.socket.settimeout(3600)
        seconds, answer = imap.timed(command)
    if "FETCH" in command:
        return seconds, sum(b" FETCH (" in line for line in answer.raw)
    # Dovecot also says how far a long search has come.
    [result] = [line for line in answer.raw[:-1] if not line.startswith(b"* OK")]
    return seconds, len(re.findall(rb"\d+", result))


def race(servers, user, command, turn):
    """Each server's seconds. Both must find the same number of messages, and some."""
    seconds, found = zip(*in_turn(servers, turn, timed, user, command), strict=True)
    assert found[0] == found[1] > 0, (command, found)
    return seconds


def in_ms(seconds):
    return " / ".join(f"{each * 1e3:,.0f}" for each in seconds)


def report_commands(servers, user, commands, rounds):
    """Print a row for each command, and yield those that miss their target."""
    for command, target in commands.items():
        first = race(servers, user, command, 0)
        runs = [race(servers, user, command, turn) for turn in range(rounds)]
        ratio, with_range, times = compare(runs, 1)
        table.row(f"`{command}`", with_range, target or "", in_ms(times), in_ms(first))
        is_too_slow = command in WORD_COMMANDS and times[0] * 1e3 >= MAX_SEARCH_MS
        if is_too_slow or ratio < target:
            yield command


def run_and_measure(argv, stdin=b""):
    """The seconds that a program took, and its peak resident memory in MB."""
    started = time.perf_counter()
    with tempfile.NamedTemporaryFile("r") as kilobytes:
        # A child of this process would inherit its peak, which holds all the mail.
        measured = ["/usr/bin/time", "--format=%M", f"--output={kilobytes.name}", *argv]
        subprocess.run(
            measured, input=stdin, env=environment(), stdout=subprocess.DEVNULL, check=True
        )
        return time.perf_counter() - started, int(kilobytes.read()) / 1000


def bytes_in(directory, pattern):
    return sum(path.stat().st_size for path in Path(directory).rglob(pattern))


def build_ours(server, user):
    """The seconds, the peak MB and the bytes of building an index from nothing."""
    before = bytes_in(server.data, "derived/*")
    seconds, peak = run_and_measure(server.cli.but({"search.index": True}).argv("index", user))
    return seconds, peak, bytes_in(server.data, "derived/*") - before


def build_xapian(server, user):
    seconds, peak = run_and_measure(["doveadm", "-c", server.config, "index", "-u", user, "INBOX"])
    return seconds, peak, bytes_in(server.data, "xapian-indexes/*/*")


def report_builds(builds):
    """Print a row for each index, and yield the names of ours that miss a target."""
    table.head("Index", "Seconds to build", "Peak MB", "MB", "Share of the mail")
    for name, (delivered, seconds, peak, size) in builds.items():
        share = size / delivered
        table.row(name, f"{seconds:,.0f}", f"{peak:,.0f}", f"{size / 1e6:,.0f}", f"{share:.3f}")
        if name.startswith("Ours") and (share > MAX_INDEX_SHARE or peak >= MAX_INDEXING_MB):
            yield f"Index: {name}"


def report(rounds, scratch, size):
    """Print the tables, and return the names of the rows that miss their target."""
    own_directory, peer_directory = (tempfile.mkdtemp(dir=scratch) for _ in range(2))
    small = min(size, _SMALL_SIZE)
    columns = ("Target", "ms", "ms, the first time")
    builds = {}
    missed = []
    with Dovecot(peer_directory, "plain", UNSYNCED) as theirs:
        # The index is off at first, so that the first answers have had no help from it.
        with Ours(own_directory, [LARGE, SMALL]) as ours:
            delivered, _ = in_turn([ours, theirs], 0, fill, LARGE, size)
            delivered_small, _ = in_turn([ours, theirs], 0, fill, SMALL, small)
            table.head(f"{size:,} messages", "Ratio to Dovecot", *columns)
            missed += report_commands([ours, theirs], LARGE, HEADER_COMMANDS, rounds)
        for path in list(ours.data.rglob("derived/*")):
            path.unlink()
        builds[f"Ours, {size:,} messages"] = delivered, *build_ours(ours, LARGE)
        builds[f"Ours, {small:,} messages"] = delivered_small, *build_ours(ours, SMALL)
        with Ours(own_directory, [LARGE, SMALL], {"search.index": True}) as ours:
            missed += report_commands([ours, theirs], LARGE, WORD_COMMANDS, rounds)
            missed += webmail.report([ours, theirs], LARGE, scratch, rounds)

    if glob.glob("/usr/lib/dovecot/modules/*fts_xapian*"):
        with (
            Ours(own_directory, [LARGE, SMALL], {"search.index": True}) as ours,
            Dovecot(peer_directory, "plain", XAPIAN) as theirs,
        ):
            os.sync()
            builds[f"fts-xapian, {small:,} messages"] = (
                delivered_small,
                *build_xapian(theirs, SMALL),
            )
            table.head(f"{small:,} messages", "Ratio to fts-xapian", *columns)
            untargeted = dict.fromkeys(WORD_COMMANDS, 0)
            missed += report_commands([ours, theirs], SMALL, untargeted, rounds)
    else:
        print("\ndovecot-fts-xapian is not installed, so it is left out.")
    return [*missed, *report_builds(builds)]
