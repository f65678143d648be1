"""The process dies, and the kernel keeps what it had written."""

import multiprocessing
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest

from store import NotFoundError, Options, Store, fs
from store.index import index
from tests.support import mail
from tests.support.saving import BOB, deliver, inbox, round_trip

pytestmark = pytest.mark.long

FORK = multiprocessing.get_context("fork")
FORMATS = pytest.mark.parametrize("layout", ["mdbox", "sdbox"])
FIRST, NEXT = mail.plain("first"), mail.with_attachment(mail.noise(20_000), "next")
SENT = mail.with_attachment(mail.noise(20_000), "stopped")
STOPPED = 77
# A sync changes nothing that another process could see, so stopping there is no new case.
CHANGES = {"open", "pwrite", "ftruncate", "fchmod", "link", "rename", "unlink", "mkdir"}


class Dying:
    """Stands in for `os`, and exits after so many changes. A write counts twice, by halves."""

    def __init__(self, steps):
        self._steps = steps

    def __getattr__(self, name):
        def call(*arguments):
            if name == "pwrite":
                fd, data, offset = arguments
                os.pwrite(fd, data[: len(data) // 2], offset)
                self._step()
            result = getattr(os, name)(*arguments)
            if name != "open" or arguments[1] & os.O_CREAT:
                self._step()
            return result

        return call if name in CHANGES else getattr(os, name)

    def _step(self):
        self._steps -= 1
        if not self._steps:
            os._exit(STOPPED)


def stopped_save(root, options, steps, acknowledged):
    fs.os = Dying(steps)
    with Store(root, options) as store:
        acknowledged.value = deliver(store, SENT)[0].uid


def mail_in(root, options, **how):
    if (root / "users").exists():
        with suppress(NotFoundError), Store(root, options, **how) as store:
            return inbox(store)
    return {}


def files_in(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


@FORMATS
@pytest.mark.parametrize("scene", ["no store", "has mail", "logs rotate"])
def test_a_save_stopped_after_any_step_is_whole_or_absent(tmp_path, monkeypatch, layout, scene):
    options, before, outcomes = Options(format=layout, min_free=0), {}, []
    if scene == "logs rotate":
        monkeypatch.setattr(index, "MIN_LOG", 0)
    (start := tmp_path / "start").mkdir()
    if scene != "no store":
        with Store(start, options) as store:
            before = {round_trip(store, FIRST).uid: FIRST}
    for steps in count(1):
        root, acknowledged = shutil.copytree(start, tmp_path / str(steps)), FORK.RawValue("i")
        child = FORK.Process(target=stopped_save, args=(root, options, steps, acknowledged))
        child.start()
        child.join()
        assert child.exitcode in (0, STOPPED)
        left = files_in(root)
        seen = mail_in(root, options, read_only=True)
        assert files_in(root) == left
        assert seen in (before, before | {len(before) + 1: SENT}), steps
        assert not acknowledged.value or seen[acknowledged.value] == SENT
        with Store(root, options) as store:
            uid = round_trip(store, NEXT).uid
        assert uid > max(seen, default=0)
        assert mail_in(root, options) == seen | {uid: NEXT}, steps
        outcomes.append(seen != before)
        if not child.exitcode:
            break
    assert outcomes == sorted(outcomes)
    assert min(outcomes.count(False), outcomes.count(True)) > 2


def numbered(process, number):
    subject = f"{process}.{number}"
    return mail.plain(subject) if number % 3 else mail.with_attachment(mail.noise(20_000), subject)


def save_many(root, options, process, barrier, uids):
    def save(number):
        uids[number] = deliver(store, numbered(process, number))[0].uid

    barrier.wait(60)
    with Store(root, options) as store, ThreadPoolExecutor(3) as pool:
        list(pool.map(save, range(len(uids))))


@pytest.mark.parametrize(
    "layouts", [["mdbox"] * 3, ["sdbox"] * 3, ["mdbox", "sdbox"]], ids="+".join
)
def test_processes_and_threads_lose_nothing_and_repeat_no_uid(
    root, open_store, monkeypatch, layouts
):
    monkeypatch.setattr(index, "MIN_LOG", 2000)
    barrier, uids = FORK.Barrier(len(layouts)), [FORK.RawArray("i", 40) for _ in layouts]
    children = []
    for process, layout in enumerate(layouts):
        options = Options(format=layout, min_free=0, rotate_size=2000)
        arguments = (root, options, process, barrier, uids[process])
        children.append(FORK.Process(target=save_many, args=arguments, daemon=True))
        children[-1].start()
    while any(child.is_alive() for child in children):
        seen = list(mail_in(root, Options(), read_only=True))
        assert seen == list(range(1, len(seen) + 1))
        children[0].join(0.02)
    assert {child.exitcode for child in children} == {0}
    sent = {uid: numbered(p, n) for p, own in enumerate(uids) for n, uid in enumerate(own)}
    assert sorted(sent) == list(range(1, 40 * len(layouts) + 1))
    assert inbox(open_store(), BOB) == sent
