"""Find the accounts in a whole profile of Thunderbird's, and name any mail that is outside them."""

import os
import re
from contextlib import suppress
from pathlib import Path

from lmtp_deliver.transfer import layouts
from lmtp_deliver.transfer.report import Report, TransferError

_PARENTS_OF_ACCOUNTS = ("ImapMail", "Mail", "News")
_ACCOUNT_DIRECTORY = re.compile(r'"mail\.server\.\w+\.directory-rel", *"(?:\[ProfD\])?([^"]*)"')


def is_profile(directory: Path) -> bool:
    """Return whether a directory is a profile."""
    has_accounts = any(os.path.lexists(directory / name) for name in _PARENTS_OF_ACCOUNTS)
    return has_accounts and (directory / "prefs.js").is_file()


def accounts_in(profile: Path, report: Report) -> list[Path]:
    """Return the directory of each account, and name the mail that is in none of them."""
    accounts = []
    for parent in (profile / name for name in _PARENTS_OF_ACCOUNTS):
        if os.path.lexists(parent):
            accounts += [child for child in sorted(parent.iterdir()) if not child.is_file()]
    _name_accounts_elsewhere(profile, accounts, report)
    _name_other_mail(profile, accounts, report)
    return accounts


def _name_accounts_elsewhere(profile: Path, accounts: list[Path], report: Report) -> None:
    preferences = (profile / "prefs.js").read_text("utf-8", errors="replace")
    for relative in _ACCOUNT_DIRECTORY.findall(preferences):
        if profile / relative not in accounts:
            report.add_problem(f"{profile / relative}: this account is not imported; name it too")


def _name_other_mail(profile: Path, accounts: list[Path], report: Report) -> None:
    def name_error(error: OSError) -> None:
        report.add_problem(f"{error.filename}: {error.strerror}")

    for directory, subdirectories, files in os.walk(profile, onerror=name_error):
        subdirectories[:] = [x for x in subdirectories if Path(directory, x) not in accounts]
        for path in (Path(directory, name) for name in files):
            with suppress(OSError, TransferError):  # An add-on is a zip archive, and no mail.
                if layouts.format_of(path):
                    report.add_problem(f"{path}: not imported, since it is in no account")
