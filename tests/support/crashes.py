"""Cut the power after every file operation of a scenario, and verify what the real code recovers.

`make crash` runs it at length.
"""

import logging
import multiprocessing
import random
import sys
import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from posixpath import dirname

from store import DamagedError, NotFoundError, Options, Store, Target, fs
from tests.support import mail, model
from tests.support.interrupted import trials
from tests.support.interrupted.commands import COMMANDS
from tests.support.model import USER, Model
from tests.support.simulation import ALIKE, simulation

ROOT, BACKUP = "/mail/store", "/backup"
HOME = f"{ROOT}/users/example.org/bob"
FILE, OTHER_FILE = (mail.with_attachment(mail.noise(600, seed)) for seed in (1, 2))
SAME_FILE = mail.with_attachment(mail.noise(600, 1), "again")
LONG = mail.plain("long", mail.noise(1500).hex())
_THREE = [("save", "INBOX", each, ["work"]) for each in (FILE, mail.plain(), SAME_FILE)]
_FOLDER = [*_THREE, ("create", "A/B"), ("copy", "INBOX", [0, 1], "A/B")]
_LOG_FILLING = [f"k{n}" * 80 for n in range(4)]
_FLAGGING = [("flags", "INBOX", [0], ["\\Seen"], []), ("flags", "INBOX", [0], [], ["\\Seen"])]

# Each is what is done beforehand, and then what is done under the cuts.
SCENARIOS = {
    "first save": ([], _THREE[:1]),
    "save with a new attachment": (_THREE, [("save", "INBOX", OTHER_FILE, [])]),
    "save with a shared attachment": (_THREE[:2], _THREE[2:]),
    "save across a rotation": ([("save", "INBOX", LONG, [])], [("save", "INBOX", LONG + b"2", [])]),
    "save into several mailboxes": (_FOLDER, [("save", "A", OTHER_FILE, [], ["INBOX", "A/B"])]),
    "store a script": (
        _THREE[1:2],
        [("scripts", {"a": b"keep;"}, None), ("scripts", {"a": b"stop;", "b": b"discard;"}, "b")],
    ),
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
    "compact": (
        [("save", "INBOX", x, []) for x in ALIKE],
        [("compact",), ("expunge", "INBOX", [1]), ("purge",)],
    ),
    "altmove": (_THREE, [("altmove", "INBOX", [0], False), ("altmove_all", True)]),
    "convert": (_FOLDER, [("convert", "sdbox"), ("convert", "mdbox")]),
    "index rewrite": ([*_THREE, *_FLAGGING * 6], _FLAGGING * 9),
    "commit and rotate": (
        [("save", "INBOX", x, _LOG_FILLING) for x in (FILE, LONG)],
        [("save", "INBOX", OTHER_FILE, _LOG_FILLING)],
    ),
    "rebuild": ([*_FOLDER, *_FLAGGING * 6, ("expunge", "INBOX", [2])], [("rebuild",)]),
    "backup": (
        [
            *_FOLDER,
            ("backup",),
            ("rename", "A", "D"),
            ("scripts", {"a": b"keep;"}, "a"),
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
    salvaged: tuple = ()
    """A further state after a rebuild: with the record under way, whose flags were not logged."""


def contents(state):
    return frozenset(message for box in state.boxes.values() for message, _ in box)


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
        elif operation[0] == "save":  # as the server does, without reading anything first
            with store.receive() as intake:
                intake.write(operation[2])
                also = dict.fromkeys(operation[4], operation[3]) if operation[4:] else None
                [result] = intake.save([Target(USER, operation[1], flags=operation[3], also=also)])
            if isinstance(result, Exception):
                raise result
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
            new = old.after(operation)
            under_way = Promise([old, new], promise.seen, promise.gone - contents(new))
            under_way.backed_up = promise.backed_up & contents(old)
            under_way.rebuilding = operation[0] == "rebuild"
            if operation[0] == "save":
                under_way.salvaged = (old.after((*operation[:3], [])),)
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

    def recover(self, promise, *, look_first=True):
        """Start again on the disk as it is, verify it, and go on working. Return those moments."""
        store = self.open()
        if look_first:
            promise = self.look(self.open(read_only=True), promise)
            assert_sound(store)
        operation = ("save", "INBOX", mail.with_attachment(mail.noise(600, 1), self.states), [])
        done = replace(promise, states=[state.after(operation) for state in promise.states])
        under_way = replace(promise, states=promise.states + done.states)
        moments = self.record(under_way, lambda: self.perform(store, operation))
        moments.append((self.kernel.disk.killed(), done))
        if self.random.random() < 0.4:
            moments += self.record(done, lambda: self.perform(store, ("purge",)))
        self.look(store, done)
        assert_sound(store)
        return moments

    def start(self, disk, promise):
        """Count a crash state, and verify what needs no recovery."""
        self.states += 1
        self.kernel.disk = disk
        fs._sealed_in_memory.clear()
        self.verify_quarantine()
        if promise.backed_up:
            self.verify_backup(promise)
        if promise.rebuilding:  # one that was cut short is loud, and is run again
            with suppress(DamagedError):
                self.look(self.open(read_only=True), promise)
            self.open().account(USER).rebuild()
        return replace(promise, rebuilding=False)

    def cut(self, disk, promise):
        """The power fails."""
        promise = self.start(disk.cut(self.random), promise)
        return self.recover(promise)

    def cut_twice(self, disk, promise):
        """The power fails, and again during recovery."""
        self.cut(*self.random.choice(self.cut(disk, promise)))

    def cut_and_lose_snapshots(self, disk, promise):
        """The power fails, and the backups and logs must stand in for the main indexes."""
        promise = self.start(disk.cut(self.random), promise)
        for path in _index_files():
            if path.endswith("index"):
                fs.unlink(path)
        self.recover(promise)

    def cut_and_lose_indexes(self, disk, promise):
        """The power fails, and the account is rebuilt from its records alone."""
        self.verify_without_indexes(self.start(disk.cut(self.random), promise))

    def kill_then_read(self, disk, promise):
        """The process dies, another reads what it has left in the cache, and the power fails."""
        promise = self.start(disk.killed(), promise)
        promise = self.look(self.open(), promise)
        self.cut(self.kernel.disk, promise)

    def kill_then_write(self, disk, promise, cuts=2):
        """The process dies, another delivers and purges, and the power fails meanwhile."""
        moments = self.recover(self.start(disk.killed(), promise), look_first=False)
        for moment in (*self.random.sample(moments, min(cuts, len(moments))), moments[-1]):
            self.cut(*moment)

    def kill_then_rebuild(self, disk, promise):
        """The process dies, the account is rebuilt, and the power fails."""
        promise = replace(promise, states=[*promise.states, *promise.salvaged])
        self.kill_then_read(disk, replace(promise, rebuilding=bool(contents(promise.states[0]))))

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
        for path in _index_files():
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


ACCIDENTS = {
    Trial.cut: 8,
    Trial.cut_twice: 2,
    Trial.cut_and_lose_snapshots: 1,
    Trial.cut_and_lose_indexes: 2,
    Trial.kill_then_read: 2,
    Trial.kill_then_write: 2,
    Trial.kill_then_rebuild: 1,
}


def _index_files():
    paths = (path for root in (ROOT, "/fast/index") for path, _ in fs.walk(f"{root}/users"))
    return [path for path in paths if path.rpartition("/")[2].startswith(("index", "map.index"))]


def assert_sound(store):
    damage = [str(finding) for finding in store.check() if finding.is_damage]
    assert not damage, damage
    assert store.account_problems() == []


def random_scenario(seed):
    rng = random.Random(seed)
    state, operations = Model(), []
    while len(operations) < 24:
        if after := state.after(operation := model.random_operation(rng)):
            state, operations = after, [*operations, operation]
    return operations[:20], operations[20:]


def run(scenario, format, seed, share=1.0, accident=None):
    """Have an accident at this share of the scenario's moments. Return the number of crashes."""
    with simulation(seed) as kernel:
        trial = Trial(kernel, format, seed)
        for disk, promise in trial.moments(*scenario):
            if len(promise.states) == 1 or trial.random.random() < share:
                [chosen] = trial.random.choices(list(ACCIDENTS), ACCIDENTS.values())
                (accident or chosen)(trial, disk, promise)
        return trial.states


def cut_after_repair(seed):
    """One reference is lost, and its only twin is a copy that nobody has synced."""
    with simulation(seed) as kernel:
        trial = Trial(kernel, "mdbox", seed)
        *_, (kernel.disk, promise) = trial.moments([], _THREE)
        lost, copied = (path for path, _ in fs.walk(f"{ROOT}/attachments") if path[-33:-32] == "-")
        content = kernel.disk.find(copied).content
        for path in (lost, copied, f"{dirname(lost)}/hashes/{lost[-97:-33]}"):
            fs.unlink(path)
        fs.File.create(copied).write(0, content)
        fs.sync_directory(dirname(copied))
        assert [each.repaired for each in trial.open().check(repair=True)] == [True]
        trial.cut(kernel.disk, promise)
        return trial.states


def cut_during_an_import(seed):
    """An import notes a message before it saves it, so a finished entry must outlast a cut."""
    with simulation(seed) as kernel:
        trial = Trial(kernel, "mdbox", seed)
        log = trial.open().account(USER, create=True).import_log("source")
        log.replace([b"first"])
        moments = trial.record([b"first"], lambda: log.append(b"second"))
        for disk, promised in [*moments, (kernel.disk.killed(), [b"first", b"second"])]:
            kernel.disk = disk.cut(trial.random)
            entries = list(trial.open().account(USER).import_log("source").entries())
            assert entries in (promised, [b"first", b"second"])
        return len(moments) + 1


def cut_after_unsynced_transaction(seed):
    """A writer dies before it syncs the map log. The next one copies that to a mailbox's log."""
    with simulation(seed) as kernel:
        trial = Trial(kernel, "mdbox", seed)
        log = f"{trial.open().roots.get('index', ROOT)}/users/example.org/bob/storage/map.index.log"
        moments = trial.moments(*SCENARIOS["save with a shared attachment"])
        disk, promise = next(each for each in moments if each[0].find(log).pending)
        trial.kill_then_write(disk, promise, cuts=20)
        return trial.states


COMMAND_SEEDS = (0, 2)  # Whole commands are slow. These have the roots together, and apart.


def _runs(seed):
    """All that one round goes through, by name."""
    scenarios = SCENARIOS | {f"random {n}": random_scenario(seed * 10 + n) for n in range(4)}
    runs = {name: partial(run, scenario) for name, scenario in scenarios.items()}
    if seed not in COMMAND_SEEDS:
        return runs
    return runs | {f"command: {name}": partial(trials.crash, name) for name in COMMANDS}


def _count_states(job):
    name, format, seed = job
    try:
        return name.rstrip(" 0123456789"), _runs(seed)[name](format, seed)
    except Exception:
        print(f"failed: {name}, {format}, seed {seed}\n{traceback.format_exc()}", file=sys.stderr)
        return name, None


def main(wanted, first_seed=0):
    """Go through whole rounds, on all cores, until there have been this many crash states."""
    logging.disable()
    states, failures = Counter(), 0
    with multiprocessing.get_context("fork").Pool() as pool:
        for seed in count(first_seed):
            jobs = [(name, format, seed) for name in _runs(seed) for format in ("mdbox", "sdbox")]
            for name, number in pool.imap_unordered(_count_states, jobs):
                states[name] += number or 0
                failures += number is None
            print(f"seed {seed}: {states.total():,} crash states so far", flush=True)
            if states.total() >= wanted:
                break
    if failures:
        sys.exit(f"{failures} of the runs failed")
    for name, number in sorted(states.items()):
        print(f"{number:>9,}  {name}")
    print(f"{states.total():>9,}  crash states, all recovered")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
