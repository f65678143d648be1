"""Fail the Nth system call, for every N: once, or until the disk is mended."""

from dataclasses import replace
from itertools import count

import pytest

from store import StoreError
from tests.support import mail
from tests.support.crashes import SCENARIOS, Trial, assert_sound
from tests.support.simulation import HITS, Fault, simulation


def attempt(trial, store, operation):
    """Whether it was acknowledged. Nothing but a clear error may come instead."""
    try:
        if operation[0] == "purge":
            return not store.purge().problems
        trial.perform(store, operation)
    except (OSError, StoreError):
        return False
    return True


def fail_each_call(name, format, kind, for_good):
    before, during = SCENARIOS[name]
    operation = during[0]
    with simulation(0) as kernel:
        trial = Trial(kernel, format, 0)
        prepared, promise = trial.moments(before, [("subscribe", "INBOX")])[-1]
        [old] = promise.states
        new = old.after(operation)
        for nth in count(0):
            kernel.disk = prepared.killed()
            store = trial.open()
            kernel.disk.before = fault = Fault(kind, nth, for_good)
            acknowledged = attempt(trial, store, operation)
            if fault.left >= 0:
                return nth
            kernel.disk.before = lambda call, path: None
            states = [new] if acknowledged else [old, new]
            failed = kernel.disk.killed()
            resume(trial, store, replace(promise, states=states))
            trial.cut(failed, replace(promise, states=states))


def resume(trial, store, promise):
    """The same open store takes mail again, and that mail survives a power cut."""
    operation = ("save", "INBOX", mail.with_attachment(mail.noise(600, 2), "resumed"), [])
    trial.perform(store, operation)
    promise = replace(promise, states=[state.after(operation) for state in promise.states])
    promise = trial.look(store, promise)
    assert_sound(store)
    trial.cut(trial.kernel.disk, promise)


NAMES = [
    "save with a new attachment",
    "save with a shared attachment",
    "save across a rotation",
    "move",
    "expunge",
    "create, rename and delete",
    "purge",
    "altmove",
    "commit and rotate",
]


@pytest.mark.parametrize("for_good", [False, True], ids=["once", "for good"])
@pytest.mark.parametrize("kind", HITS)
@pytest.mark.parametrize(
    ("name", "format"),
    [*((name, "mdbox") for name in NAMES), (NAMES[0], "sdbox"), ("move", "sdbox")],
)
def test_failed_call_loses_nothing_and_service_resumes(name, format, kind, for_good):
    assert fail_each_call(name, format, kind, for_good) > 0
