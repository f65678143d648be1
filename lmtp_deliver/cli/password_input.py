"""Read a password from a prompt, or from standard input."""

import sys
from codecs import BOM_UTF8

import click

from store import InvalidError


def stdin_is_terminal() -> bool:
    """Return whether somebody could answer a prompt."""
    return bool(sys.stdin and sys.stdin.isatty())


def read_password(label: str, *, optional: bool = False, confirm: bool = False) -> bytes:
    """Prompt on a terminal, and otherwise read the first line. Raises InvalidError."""
    if stdin_is_terminal():
        typed: str = click.prompt(
            label, "", hide_input=True, confirmation_prompt=confirm, show_default=False, err=True
        )
        secret = typed.encode(errors="surrogateescape")
    else:
        secret = sys.stdin.buffer.readline() if sys.stdin else b""
        secret = secret.removeprefix(BOM_UTF8).rstrip(b"\r\n")
    if b"\0" in secret:
        raise InvalidError("the password holds NUL bytes; give it as UTF-8")
    if not secret and not optional:
        raise InvalidError("the password is empty; give one at the prompt or on standard input")
    return secret
