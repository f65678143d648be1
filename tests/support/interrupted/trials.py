"""Stop a command part of the way, verify what is left, run it again, and verify the result."""

import random
from contextlib import contextmanager

from store import StoreError, fs
from tests.support.interrupted.commands import COMMANDS
from tests.support.interrupted.site import ROOT, IncompleteError, Site
from tests.support.simulation import Fault, simulation


@contextmanager
def _prepared(name, format, seed):
    with simulation(seed) as kernel:
        yield COMMANDS[name](Site(kernel, random.Random(seed), format, is_spread=seed % 3 == 2))


def _moments(site, action):
    """Run the action, and return the disk with its cache after each of its file operations."""
    disk, moments = site.kernel.disk, []
    disk.after_change = lambda: moments.append(disk.killed())
    action()
    disk.after_change = lambda: None
    return moments


def _finish(command):
    """The command is run again. What it then reports as done must survive a power cut."""
    command.run_again()
    if not command.repeats_its_last_sync:
        command.site.kernel.disk.write_back()
    command.site.cut_power()
    command.verify_finished()
    if command.site.random.random() < 0.3:
        command.verify_life_goes_on()


def cut(command):
    """The power fails."""
    command.site.cut_power()
    command.verify_interrupted()
    _finish(command)


def cut_then_night(command):
    """The power fails, and the nightly jobs run before anybody repeats the command."""
    command.site.cut_power()
    problems = command.site.night()
    assert command.may_leave_an_alarm or not problems, problems
    command.verify_interrupted()
    _finish(command)


def kill(command):
    """The process dies, and the second run finds in the cache what the first has not synced."""
    _finish(command)


def kill_then_cut(command):
    """The process dies, and the power fails during the second run."""
    site = command.site
    moments = _moments(site, command.run_again)
    site.start(site.random.choice([*moments, site.kernel.disk]))
    cut(command)


ACCIDENTS = {cut: 4, cut_then_night: 2, kill: 2, kill_then_cut: 2}


def _sample(site, choices, limit):
    return choices if limit is None else site.random.sample(choices, min(limit, len(choices)))


def crash(name, format, seed, limit=None, accident=None):
    """Have an accident at each of the command's moments, or at `limit` of them. Return how many."""
    with _prepared(name, format, seed) as command:
        site = command.site
        moments = _moments(site, command.run)
        site.cut_power()
        command.verify_finished()
        command.verify_life_goes_on()
        numbers = _sample(site, range(len(moments)), limit)
        for number in numbers:
            [chosen] = site.random.choices(list(ACCIDENTS), ACCIDENTS.values())
            chosen = accident or chosen
            site.start(moments[number])
            with _noting(f"{chosen.__name__} at moment {number} of {len(moments)}"):
                chosen(command)
        return len(numbers) + 1


@contextmanager
def _rename_across_volumes(seed, is_the_moment):
    """Give the command, with the disk as it is at the first moment for which this is true."""
    with _prepared("rename user across volumes", "sdbox", seed * 3) as command:  # not spread
        for disk in _moments(command.site, command.run):
            command.site.start(disk)
            if is_the_moment(f"{ROOT}/users/example.org/bob", f"{ROOT}/users/example.net/robert"):
                break
        yield command


def cut_between_copy_and_removal(seed):
    """A rename has copied a home to another volume, and the original is still there."""
    with _rename_across_volumes(seed, lambda old, new: fs.exists(new)) as command:
        command.site.cut_power()
        command.run_again()
        command.verify_finished()
    return 1


def cut_after_removal(seed):
    """A rename has removed the original, so the copy must be durable under its final name."""
    with _rename_across_volumes(seed, lambda old, new: not fs.exists(old)) as command:
        command.site.cut_power()
        command.run_again()
        command.verify_finished()
    return 1


def kill_during_removal(seed):
    """A rename is killed when it has removed the original's files, and not yet synced that."""

    def has_no_files(old, new):
        return all(fs.is_directory(status) for _, status in fs.walk(old))

    with _rename_across_volumes(seed, has_no_files) as command:
        command.run_again()
        command.site.cut_power()
        command.verify_finished()
    return 1


def fail_calls(name, format, seed, kind, for_good, limit=None):
    """Fail each of the command's system calls in turn, or `limit` of them. Return how many."""
    with _prepared(name, format, seed) as command:
        site, prepared = command.site, command.site.kernel.disk.killed()
        site.kernel.disk.before = counter = Fault(kind, nth=1 << 30, for_good=False)
        command.run()
        numbers = _sample(site, range((1 << 30) - counter.left), limit)
        for nth in numbers:
            site.start(prepared.killed())
            with _noting(f"{kind} at call {nth}"):
                _fail_call(command, Fault(kind, nth, for_good))
        return len(numbers)


def _fail_call(command, fault):
    site = command.site
    site.kernel.disk.before = fault
    try:
        command.run()
        verify = command.verify_finished
    except (OSError, StoreError, IncompleteError):  # nothing but a clear error may come instead
        verify = command.verify_interrupted
    site.kernel.disk.before = lambda call, path: None
    with site.aside():
        site.kernel.disk = site.kernel.disk.cut(site.random)
        verify()
    _finish(command)


@contextmanager
def _noting(where):
    try:
        yield
    except Exception as error:
        error.add_note(where)
        raise
