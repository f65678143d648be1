"""Cut the power after every file operation of a scenario, and verify what the real code recovers.

Run it at length with: python -m tests.support.crashes STATES
"""

import logging
import random
import secrets
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from unittest import mock

from store import DamagedError, NotFoundError, Options, Store, fs
from store.dbox import journal, roots
from store.index import index
from tests.support import mail, model
from tests.support.model import USER, Model
from tests.support.simdisk import simulated

ROOT, BACKUP = "/mail/store", "/backup"
HOME = f"{ROOT}/users/example.org/bob"
FILE, OTHER_FILE = (mail.with_attachment(mail.noise(600, seed)) for seed in (1, 2))
SAME_FILE = mail.with_attachment(mail.noise(600, 1), "again")
LONG = mail.plain("long", mail.noise(1500).hex())
_THREE = [("save", "INBOX", each, ["work"]) for each in (FILE, mail.plain(), SAME_FILE)]
_FOLDER = [*_THREE, ("create", "A/B"), ("copy", "INBOX", [0, 1], "A/B")]
_FLAGGING = [("flags", "INBOX", [0], ["\\Seen"], []), ("flags", "INBOX", [0], [], ["\\Seen"])]

# Each is what is done beforehand, and then what is done under the cuts.
SCENARIOS = {
    "first save": ([], _THREE[:1]),
    "save with a new attachment": (_THREE, [("save", "INBOX", OTHER_FILE, [])]),
    "save with a shared attachment": (_THREE[:2], _THREE[2:]),
    "save across a rotation": ([("save", "INBOX", LONG, [])], [("save", "INBOX", LONG + b"2", [])]),
    "copy": (_FOLDER, [("copy", "INBOX", [0, 2], "A")]),
    "move": (_FOLDER, [("move", "INBOX", [1, 2], "A")]),
    "expunge": (_FOLDER, [("expunge", "INBOX", [0, 2])]),
    "create, rename and delete": (
        _FOLDER,
        [("create", "C"), ("rename", "A", "D"), ("delete", "D/B")],
    ),
    "purge": (
        [*_THREE, ("expunge", "INBOX", [0])],
        [("purge",), ("expunge", "INBOX", [0, 1]), ("purge",)],
    ),
    "altmove": (_THREE, [("altmove", "INBOX", [0], False), ("altmove_all", True)]),
    "convert": (_FOLDER, [("convert", "sdbox"), ("convert", "mdbox")]),
    "index rewrite": ([*_THREE, *_FLAGGING * 6], _FLAGGING * 9),
    "rebuild": ([*_FOLDER, *_FLAGGING * 6, ("expunge", "INBOX", [2])], [("rebuild",)]),
    "backup": (
        [
            *_FOLDER,
            ("backup",),
            ("rename", "A", "D"),
            ("expunge", "INBOX", [2]),
            ("save", "D", OTHER_FILE, []),
        ],
        [("backup",)],
    ),
}


@dataclass
class Promise:
    """What must hold after a crash."""

    states: list
    """The account is in one of these: without the operation under way, or with it."""
    seen: dict = field(default_factory=dict)
    """What each UID has named for a reader, by mailbox GUID and UIDVALIDITY."""
    gone: frozenset = frozenset()
    """Messages whose last copy was expunged, and acknowledged to be."""
    backed_up: frozenset = frozenset()
    rebuilding: bool = False


def contents(state):
    return frozenset(message for box in state.boxes.values() for message, _ in box)


@contextmanager
def simulation(seed):
    """A simulated disk and clock, seeded names and salts, and early commits and rotations."""
    rng, now = random.Random(seed), [1_800_000_000.0]

    def sleep(seconds):
        now[0] += seconds

    with (
        simulated() as kernel,
        mock.patch.multiple(secrets, token_bytes=rng.randbytes, randbits=rng.getrandbits),
        mock.patch.multiple(time, time=lambda: now[0], sleep=sleep),
        mock.patch.object(roots, "LEASES", 1),
        mock.patch.object(index, "MIN_LOG", 600),
        mock.patch.object(journal, "COMMIT_EVERY", 4),
    ):
        yield kernel


class Trial:
    def __init__(self, kernel, format, seed):
        self.kernel = kernel
        self.random = random.Random(seed)
        apart = {"index_root": "/fast/index"} if seed % 3 == 2 else {}
        small = model.SMALL | {"rotate_size": 2500, "lock_timeout": 0, "min_free": 0}
        self.options = Options(format=format, alt_root="/slow/alt", **small, **apart)
        self.states = 0

    def open(self, **how):
        return Store(ROOT, self.options, **how)

    def perform(self, store, operation):
        if operation[0] == "backup":
            assert not store.backup(BACKUP).problems
        elif operation[0] == "rebuild":
            store.account(USER).rebuild()
        else:
            store.account(USER, create=True)
            model.perform(store, operation)

    def record(self, promise, action):
        """Run the action, and return the disk after each of its file operations."""
        disk, moments = self.kernel.disk, []
        disk.after_change = lambda: moments.append((disk.killed(), promise))
        try:
            action()
        finally:
            disk.after_change = lambda: None
        return moments

    def moments(self, before, during):
        """Each moment of the scenario, as a disk with its cache and what has been promised."""
        promise, found, stores = Promise([Model()]), [], []

        def act(operation):
            stores[:] = stores or [self.open()]
            self.perform(stores[0], operation)

        for number, operation in enumerate([*before, *during]):
            [old] = promise.states
            if (new := old.after(operation)) is None:
                continue
            under_way = Promise([old, new], promise.seen, promise.gone - contents(new))
            under_way.backed_up = promise.backed_up & contents(old)
            under_way.rebuilding = operation[0] == "rebuild"
            moments = self.record(under_way, lambda: act(operation))  # noqa: B023
            promise = Promise(
                [new], dict(promise.seen), (promise.gone | contents(old)) - contents(new)
            )
            promise.backed_up = contents(new) if operation[0] == "backup" else under_way.backed_up
            if number >= len(before):
                found += [*moments, (self.kernel.disk.killed(), promise)]
            promise = self.look(stores[0], promise)
        return found

    def look(self, store, promise):
        """Read everything as a client would. From then on, just that is promised."""
        try:
            account = store.account(USER)
        except NotFoundError:
            assert Model() in promise.states, "the account is lost"
            return Promise([Model()])
        state, seen = model.observe(account), dict(promise.seen)
        assert state in promise.states, "mail is lost, or an operation is half done"
        for box in account.mailboxes():
            for message in box.messages():
                key = (box.guid, box.uidvalidity, message.uid)
                assert seen.setdefault(key, message.guid) == message.guid, "a UID is reused"
            spent = [key[2] for key in seen if key[:2] == (box.guid, box.uidvalidity)]
            assert box.status().uidnext > max(spent, default=0), "a UID would be reused"
        return Promise([state], seen, promise.gone, promise.backed_up)

    def recover(self, promise):
        """Start again on the disk as it is, verify it, and go on working."""
        if promise.rebuilding:
            with suppress(DamagedError):
                self.look(self.open(read_only=True), promise)
            self.open().account(USER).rebuild()
        store = self.open()
        promise = self.look(self.open(read_only=True), promise)
        assert_sound(store)
        operation = ("save", "INBOX", mail.with_attachment(mail.noise(600, 1), self.states), [])
        states = [*promise.states, promise.states[0].after(operation)]
        under_way = Promise(states, promise.seen, promise.gone, promise.backed_up)
        moments = self.record(under_way, lambda: self.perform(store, operation))
        done = Promise(states[1:], promise.seen, promise.gone, promise.backed_up)
        moments.append((self.kernel.disk.killed(), done))
        if self.random.random() < 0.5:
            moments += self.record(done, lambda: self.perform(store, ("purge",)))
            assert_sound(store)
        self.look(store, done)
        return moments

    def verify(self, disk, promise, depth=1):
        """One crash at this moment, and perhaps more while the store recovers."""
        self.states += 1
        killed = self.random.random() < 0.35
        self.kernel.disk = disk.killed() if killed else disk.cut(self.random)
        crashed = self.kernel.disk.killed()
        self.verify_quarantine()
        if promise.backed_up:
            self.verify_backup(promise)
        if killed and not promise.rebuilding and self.random.random() < 0.5:
            store = self.open()  # only a reader, or a rebuild, comes before the cut
            if depth and self.random.random() < 0.3:
                with suppress(NotFoundError):
                    store.account(USER).rebuild()
            promise = self.look(store, promise)
            return self.verify(self.kernel.disk.cut(self.random), promise, 0)
        moments = self.recover(promise)
        if depth and (killed or self.random.random() < 0.3):
            for again, then in (self.random.choice(moments), moments[-1]):
                self.verify(again.cut(self.random), then, depth - 1)
        if not killed and contents(promise.states[0]) | promise.gone and self.random.random() < 0.4:
            self.kernel.disk = crashed
            self.verify_without_indexes(promise)

    def verify_quarantine(self):
        for path, _ in fs.walk(f"{HOME}/quarantine"):
            if path.endswith(".eml"):
                content = self.kernel.disk.find(path).content
                assert content.startswith(b"From: alice"), "a message is torn in quarantine"

    def verify_backup(self, promise):
        copy = Store(BACKUP, read_only=True)
        assert contents(model.observe(copy.account(USER))) >= promise.backed_up
        assert_sound(copy)

    def verify_without_indexes(self, promise):
        for root in (ROOT, "/fast/index"):
            for path in [path for path, _ in fs.walk(f"{root}/users") if "index" in path[-15:]]:
                fs.unlink(path)
        store = self.open()
        try:
            account = store.account(USER)
        except NotFoundError:  # not one mail file is left
            found = frozenset()
        else:
            account.rebuild()
            found = contents(model.observe(account))
            validities = [box.uidvalidity for box in account.mailboxes()]
            assert min(validities) > max((key[1] for key in promise.seen), default=0)
        assert found >= frozenset.intersection(*map(contents, promise.states)), "mail is lost"
        assert not found & promise.gone, "expunged mail is back"
        assert_sound(store)


def assert_sound(store):
    damage = [str(finding) for finding in store.check() if finding.is_damage]
    assert not damage, damage


def random_scenario(seed):
    rng = random.Random(seed)
    operations = [model.random_operation(rng) for _ in range(24)]
    return [("create", "A"), *operations[:20]], operations[20:]


def run(scenario, format, seed, share=1.0):
    """Crash at this share of the scenario's moments. Return the number of crash states."""
    with simulation(seed) as kernel:
        trial = Trial(kernel, format, seed)
        for disk, promise in trial.moments(*scenario):
            if len(promise.states) == 1 or trial.random.random() < share:
                trial.verify(disk, promise)
        return trial.states


def main(wanted, first_seed=0):
    logging.disable()
    states = Counter()
    for seed in count(first_seed):
        scenarios = SCENARIOS | {f"random {n}": random_scenario(seed * 10 + n) for n in range(4)}
        for name, scenario in scenarios.items():
            for format in ("mdbox", "sdbox"):
                try:
                    states[name.rstrip(" 0123456789")] += run(scenario, format, seed)
                except BaseException:
                    print(f"failed: {name}, {format}, seed {seed}", file=sys.stderr)
                    raise
        if states.total() >= wanted:
            break
    for name, number in states.items():
        print(f"{number:>9,}  {name}")
    print(f"{states.total():>9,}  crash states, all recovered")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
