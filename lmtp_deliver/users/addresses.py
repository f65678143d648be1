"""Which account an envelope address means. The address itself is never rewritten."""

import re
from typing import NamedTuple

from lmtp_deliver.errors import BadRecipientError, BadSenderError
from lmtp_deliver.settings.schema import Lmtp
from store import InvalidError, account_name

_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
# Dots may stand anywhere in a bare local part: such addresses exist, whatever RFC 5321 says.
_MAILBOX = re.compile(r'(?:"((?:[^"\\]|\\.)*+)"|([^\s"(),:;<>@\[\\\]]++))@([^\s@]+)', re.ASCII)


class Recipient(NamedTuple):
    address: str
    account: str
    detail: str
    quota: int = 0  # in bytes; 0 is unlimited


def check_sender(address: str) -> str:
    """The last hop is lenient: refusing a sender here would only bounce accepted mail."""
    if _CONTROL.search(address):
        raise BadSenderError(f"the sender {address!r} holds control characters")
    return address


def candidate_recipients(address: str, settings: Lmtp) -> list[Recipient]:
    """What the address may mean: first the exact name, then the name before its +detail."""
    whole = f"{address}@{settings.hostname}" if address.lower() == "postmaster" else address
    if _CONTROL.search(address) or not (found := _MAILBOX.fullmatch(whole)):
        raise BadRecipientError(f"{address[:300]!r} is not an address such as bob@example.org")
    local = found[2] or re.sub(r"\\(.)", r"\1", found[1])
    cuts = (at for at, char in enumerate(local) if at and char in settings.recipient_delimiter)
    results, problem = [], None
    for at in dict.fromkeys((len(local), next(cuts, len(local)))):
        try:
            account = account_name(f"{local[:at]}@{found[3]}")
            results.append(Recipient(address, account, local[at + 1 :]))
        except InvalidError as error:
            problem = error
    if not results:
        raise BadRecipientError(str(problem))
    return results
