"""Download an account into a tree of Maildirs, with the real mbsync or offlineimap."""

import shutil
import subprocess

import pytest

from tests.support.dovecot import PASSWORD

_MBSYNC = """\
IMAPStore far
Host {host}
Port {port}
User {user}
Pass {password}
AuthMechs LOGIN
SSLType None
DisableExtension COMPRESS=DEFLATE

MaildirStore near
SubFolders Verbatim
Path {near}/
Inbox {near}/INBOX

Channel all
Patterns *
Far :far:
Near :near:
Create Near
SyncState *
"""
_OFFLINEIMAP = """\
[general]
accounts = all
metadata = {near}.state

[Account all]
localrepository = near
remoterepository = far

[Repository near]
type = Maildir
localfolders = {near}

[Repository far]
type = IMAP
remotehost = {host}
remoteport = {port}
remoteuser = {user}
remotepass = {password}
ssl = no
starttls = no
"""
_PROGRAMS = {"mbsync": (_MBSYNC, ["-q", "all"]), "offlineimap": (_OFFLINEIMAP, ["-u", "quiet"])}


def sync_with(name, address, user, near):
    program = shutil.which(name) or pytest.skip(f"needs {name}")
    template, arguments = _PROGRAMS[name]
    host, port = address
    near.mkdir(exist_ok=True)
    config = near.with_name(f"{near.name}.conf")
    config.write_text(
        template.format(host=host, port=port, user=user, password=PASSWORD, near=near)
    )
    subprocess.run([program, "-c", config, *arguments], check=True, timeout=60)
