"""The one spelling of each account and mailbox name, and the directory that an account gets."""

import hashlib
import re
import unicodedata
from functools import lru_cache
from urllib.parse import quote, unquote

from store.errors import InvalidError

INBOX = "INBOX"
_MAX_FILE_NAME = 255
_MAX_MAILBOX = 1024
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_DOMAIN = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*|\[[a-z0-9:.-]+\]")
_TEMPLATE_TOKEN = re.compile(r"[\w.-]*(%[dnuh][\w.-]*)?", re.ASCII)


def _fold(text: str) -> str:
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", text).lower())


@lru_cache(4096)
def account_name(address: str) -> str:
    """The canonical form of an address: lower case, composed, with the domain in punycode."""
    local, _, domain = _fold(address).rpartition("@")
    if not local or _CONTROL.search(address) or len(address) > 1000:
        raise InvalidError(f"{address[:300]!r} is not an address such as bob@example.org")
    labels = domain.removesuffix(".").split(".")
    domain = ".".join(x if x.isascii() else "xn--" + x.encode("punycode").decode() for x in labels)
    if not _DOMAIN.fullmatch(domain):
        raise InvalidError(f"{address!r} has no valid domain")
    if len(f"{_encode(local)}@{_encode(domain)}") > _MAX_FILE_NAME:
        raise InvalidError(f"{address!r} is too long for an account")
    return f"{local}@{domain}"


def _encode(text: str) -> str:
    encoded = quote(text, safe="")
    return "%2E" + encoded[1:] if encoded.startswith(".") else encoded


def check_template(template: str) -> None:
    """Two accounts must never share a directory, and a directory must tell its account."""
    complete = "%u" in template or ("%d" in template and "%n" in template)
    plain = all(_TEMPLATE_TOKEN.fullmatch(token) for token in re.split("[/@]", template))
    if not (complete and plain) or {"", ".", ".."} & set(template.split("/")):
        raise InvalidError(
            f"home {template!r} must be a relative path with %u, or with %d and %n, "
            "and with / or @ between its variables"
        )


def home_of(template: str, account: str) -> str:
    local, _, domain = account.rpartition("@")
    values = {"n": _encode(local), "d": _encode(domain)}
    values["u"] = f"{values['n']}@{values['d']}"
    values["h"] = hashlib.sha256(account.encode()).hexdigest()[:2]
    home = re.sub("%(.)", lambda found: values[found[1]], template)
    if max(map(len, home.split("/"))) > _MAX_FILE_NAME:
        raise InvalidError(f"{account!r} is too long for an account")
    return home


def account_at(template: str, home: str) -> str | None:
    """The account that has this home, if any could."""
    template_pattern = re.escape(template.replace("%u", "%n@%d"))
    found = re.fullmatch(re.sub("%.", "([^/@]+)", template_pattern), home)
    if not found:
        return None
    variables = re.findall("%(.)", template.replace("%u", "%n@%d"))
    values = dict(zip(variables, found.groups(), strict=True))
    try:
        account = account_name(unquote(f"{values['n']}@{values['d']}"))
        return account if home_of(template, account) == home else None
    except InvalidError:
        return None


@lru_cache(256)
def mailbox_name(name: str) -> str:
    """Levels are separated by a slash. Only INBOX ignores case (RFC 3501 5.1)."""
    name = unicodedata.normalize("NFC", name).removesuffix("/")
    levels = name.split("/")
    if _CONTROL.search(name) or {"", ".", ".."} & set(levels):
        raise InvalidError(
            f"{name[:300]!r} is not a mailbox name: "
            "no level may be empty, '.' or '..', or hold control characters"
        )
    if len(name.encode()) > _MAX_MAILBOX:
        raise InvalidError(f"a mailbox name may have at most {_MAX_MAILBOX} bytes")
    if levels[0].isascii() and levels[0].upper() == INBOX:
        levels[0] = INBOX
    return "/".join(levels)
