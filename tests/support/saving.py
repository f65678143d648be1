"""Save and read through the public classes, in one call each."""

import errno
import os

from store import Target

BOB, CAROL, DAVE = "bob@example.org", "carol@example.org", "dave@example.org"
SMALL = {"min_size": 64, "text_min_size": 64}


def deliver(store, sent, users=(BOB,), rule=None):
    """One result per user. The message is bytes or a list of chunks."""
    with store.receive(rule) as intake:
        for chunk in [sent] if isinstance(sent, bytes) else sent:
            intake.write(chunk)
        return intake.save([Target(user) for user in users])


def message(store, saved):
    return store.account(saved.account).mailbox(saved.mailbox).message(saved.uid)


def round_trip(store, sent, rule=None):
    """Deliver to Bob, and insist on the same bytes back."""
    [saved] = deliver(store, sent, rule=rule)
    if isinstance(saved, Exception):
        raise saved
    if message(store, saved).read() != (sent if isinstance(sent, bytes) else b"".join(sent)):
        raise AssertionError("other bytes came back")
    return saved


def inbox(store, user=BOB):
    """The bytes of each message, by UID."""
    return {each.uid: each.read() for each in store.account(user).mailbox().messages()}


def failing(name):
    """A stand-in for a system call that always meets the error of that name."""

    def fail(*_):
        raise OSError(number := getattr(errno, name), os.strerror(number))

    return fail
