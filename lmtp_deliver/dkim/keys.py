"""Find DKIM public keys, in a file or in the DNS."""

import json
import time
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.schema import Dkim
from lmtp_deliver.text.files import read_text

Lookup = Callable[[str], bytes | None]
"""Returns the TXT record at a DNS name, or None if there is none. Raises OSError if unsure."""
_CACHED_NAMES = 4096
_CACHE_SECONDS = 300
_DNS_PORT = 53


class _Failure(NamedTuple):
    """A query that got no answer. It is returned, since lru_cache keeps no exception."""

    reason: str


def key_lookup(settings: Dkim) -> Lookup:
    """Return a lookup in the file dkim.keys if that is set, and otherwise in the DNS."""
    return from_file(settings.keys) if settings.keys else _from_dns(settings)


def from_file(path: Path) -> Lookup:
    """Read a JSON file that maps DNS names to TXT records, and return a lookup in it."""
    try:
        records = json.loads(read_text(path))
        # A record is a string, or a list of strings as in the DNS.
        keys = {_normalise(name): "".join(text).encode() for name, text in records.items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise SettingsError(f"{path} must be JSON that maps DNS names to text: {error}") from None
    return lambda name: keys.get(_normalise(name))


def _normalise(name: str) -> str:
    return name.lower().rstrip(".")


def _from_dns(settings: Dkim) -> Lookup:
    import dns.exception
    import dns.nameserver
    import dns.resolver

    # Failures are cached too, so that a dead server delays few deliveries. `period` is only part
    # of the cache's key, and makes the entries expire.
    @lru_cache(_CACHED_NAMES)
    def query(name: str, period: int) -> bytes | _Failure | None:
        try:
            resolver = dns.resolver.Resolver(configure=not settings.nameservers)
            if settings.nameservers:
                resolver.nameservers = [
                    dns.nameserver.Do53Nameserver(server.host, server.port or _DNS_PORT)
                    for server in settings.nameservers
                ]
            answer = resolver.resolve(f"{name}.", "TXT", lifetime=settings.timeout)
        except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer, dns.exception.SyntaxError):
            return None
        except dns.exception.DNSException as error:
            return _Failure(str(error))
        records = [b"".join(record.strings) for record in answer]
        for record in records:
            if b"p=" in record:  # The tag of the public key.
                return record
        return records[0]

    def lookup(name: str) -> bytes | None:
        period = int(time.monotonic() // _CACHE_SECONDS)
        result = query(_normalise(name), period)
        if isinstance(result, _Failure):
            raise OSError(f"no answer from the DNS for {name}: {result.reason}")
        return result

    return lookup
