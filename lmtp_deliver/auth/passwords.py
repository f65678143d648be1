"""Make and check password fields, in Dovecot's schemes. Both are slow on purpose.

So is importing this: commands do it only when they need it. The libraries are imported at the top
because the service user may be unable to read them.
"""

import base64
import hashlib
import re
from hmac import compare_digest

import bcrypt
from nacl import pwhash
from nacl.exceptions import InvalidkeyError
from passlib.handlers.sha2_crypt import sha256_crypt, sha512_crypt

from lmtp_deliver.errors import SettingsError

_FIELD = re.compile(r"(?:\{([^}]*)\})?(.*)", re.DOTALL)
# These hashes name their own function, and as in Dovecot that counts for more than the prefix.
_CRYPTS = {"CRYPT", "ARGON2ID", "ARGON2I", "BLF-CRYPT", "SHA512-CRYPT", "SHA256-CRYPT"}
_PLAIN = {"PLAIN", "CLEAR", "CLEARTEXT"}
_DIGEST = re.compile(r"(S?)SHA(1?|256|512)")
# The libraries take a hash that is cut short for a wrong password.
_ARGON2 = re.compile(r"\$argon2id?\$v=19\$m=\d+,t=\d+,p=\d+\$[\w+/]{11,}\$[\w+/]{22,}", re.ASCII)
_BCRYPT = re.compile(r"\$2[aby]\$\d\d\$[./A-Za-z0-9]{53}")
_BCRYPT_READS = 72  # bytes; Dovecot ignores the rest, where the library would raise


def hashed(password: bytes) -> str:
    return f"{{ARGON2ID}}{pwhash.argon2id.str(password).decode()}"


def verify(password: bytes, stored: str | None) -> bool:
    """`stored` is None for no such user. Raises SettingsError if it cannot be understood."""
    if not password or b"\0" in password:
        return False
    scheme, value = _split(stored or "")
    if not value:
        hashed(password)  # or the time would tell who has an account
        return False
    try:
        return _matches(password, scheme, value)
    except ValueError:  # its text might show the hash
        raise SettingsError(
            "the password in users.file is malformed, or of a scheme that is not supported; "
            "set it with 'lmtp-deliver user passwd'"
        ) from None


def _split(stored: str) -> tuple[str, str]:
    """The value is empty if the password is locked."""
    [(scheme, value), *_] = _FIELD.findall(stored)
    if (scheme := scheme.upper() or "CRYPT") in _PLAIN:
        return scheme, value
    return scheme, "" if (value := value.strip()).startswith(("!", "*")) else value


def _matches(password: bytes, scheme: str, value: str) -> bool:
    if scheme in _CRYPTS:
        return _crypt_matches(password, value)
    if scheme in _PLAIN:  # digests, so that the time does not depend on the length
        return compare_digest(*(hashlib.sha256(x).digest() for x in (password, value.encode())))
    if named := _DIGEST.fullmatch(scheme):
        return _digest_matches(password, value, f"sha{named[2] or 1}", salted=bool(named[1]))
    raise ValueError


def _crypt_matches(password: bytes, value: str) -> bool:
    if _ARGON2.fullmatch(value):
        try:
            return pwhash.verify(value.encode(), password)
        except InvalidkeyError:
            return False
    if _BCRYPT.fullmatch(value):
        return bcrypt.checkpw(password[:_BCRYPT_READS], value.encode())
    function = sha256_crypt if value.startswith("$5$") else sha512_crypt
    # The work grows as the square of the length, and the system's crypt() stops here too.
    return len(password) < 512 and bool(function.verify(password, value))


def _digest_matches(password: bytes, value: str, function: str, *, salted: bool) -> bool:
    state, raw = hashlib.new(function, password), base64.b64decode(value, validate=True)
    digest, salt = raw[: state.digest_size], raw[state.digest_size :]
    if len(digest) < state.digest_size or bool(salt) != salted:
        raise ValueError
    state.update(salt)
    return compare_digest(state.digest(), digest)
