"""The arguments of LHLO, MAIL and RCPT (RFC 5321 4.1.2), taken apart without being rewritten."""

import re
from typing import NamedTuple

_PATH = re.compile(
    r"""(?P<keyword>[A-Za-z]+)[ ]*:[ ]*
        (?: < (?:@[^\s:<>"]*:)? (?P<bracketed> (?:"(?:[^"\\]|\\.)*+"|[^>])*+ ) >
          | (?P<bare> [^\s<>]++ ) )
        (?P<parameters> (?:[ ].*)? )""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_KNOWN = {
    "FROM": {"AUTH", "BODY", "ENVID", "RET", "SIZE", "SMTPUTF8"},
    "TO": {"NOTIFY", "ORCPT"},
}


class Path(NamedTuple):
    address: str
    parameters: dict[str, str]
    unknown: list[str]


def parse_path(keyword: str, argument: str | None) -> Path | None:
    """`keyword` is FROM or TO. A source route is dropped (RFC 5321 3.3)."""
    found = _PATH.fullmatch(argument or "")
    if not found or found["keyword"].upper() != keyword:
        return None
    pairs = (item.partition("=") for item in found["parameters"].split(" ") if item)
    parameters = {name.upper(): value for name, _, value in pairs}
    address = found["bare"] or found["bracketed"]
    return Path(address, parameters, sorted(parameters.keys() - _KNOWN[keyword]))


def client_name(greeting: str, peer: object) -> str:
    """The client as a Received field names it (RFC 5321 4.4), safe whatever it has said."""
    name = re.sub(r"[^\w.:\[\]-]", "?", greeting[:255], flags=re.ASCII)
    if not isinstance(peer, tuple):
        return name
    return f"{name} ([IPv6:{peer[0]}])" if ":" in peer[0] else f"{name} ([{peer[0]}])"
