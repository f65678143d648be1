"""Find DKIM public keys, in a file or in the DNS."""

import json
import time
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.schema import Dkim
from lmtp_deliver.text.files import read_text

Lookup = Callable[[str], bytes | None]
_CACHED, _FOR_SECONDS = 4096, 300


def key_lookup(settings: Dkim) -> Lookup:
    return from_file(settings.keys) if settings.keys else _from_dns(settings)


def from_file(path: Path) -> Lookup:
    try:
        records = json.loads(read_text(path))
        keys = {name.lower().rstrip("."): "".join(text).encode() for name, text in records.items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise SettingsError(f"{path} must be JSON that maps DNS names to text: {error}") from None
    return lambda name: keys.get(name.lower().rstrip("."))


def _from_dns(settings: Dkim) -> Lookup:
    import dns.exception
    import dns.nameserver
    import dns.resolver

    @lru_cache(_CACHED)  # failures too, so that a dead server delays few deliveries
    def query(name: str, period: int) -> bytes | str | None:
        try:
            resolver = dns.resolver.Resolver(configure=not settings.nameservers)
            resolver.nameservers = [
                dns.nameserver.Do53Nameserver(host, port or 53)
                for host, port in settings.nameservers
            ] or resolver.nameservers
            answer = resolver.resolve(f"{name}.", "TXT", lifetime=settings.timeout)
        except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer, dns.exception.SyntaxError):
            return None
        except dns.exception.DNSException as error:
            return str(error)
        records = [b"".join(record.strings) for record in answer]
        return next((record for record in records if b"p=" in record), records[0])

    def lookup(name: str) -> bytes | None:
        found = query(name.lower().rstrip("."), int(time.monotonic() // _FOR_SECONDS))
        if isinstance(found, str):
            raise OSError(f"no answer from the DNS for {name}: {found}")
        return found

    return lookup
