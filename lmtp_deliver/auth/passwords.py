"""Make and check password fields, in Dovecot's schemes. Both are slow on purpose.

Importing this module is slow too, so commands import it only when they need it. The libraries are
imported at the top, and not on first use, because the service user may be unable to read them.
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

_SCHEME_PREFIX = re.compile(r"\{(?P<scheme>[^}]*)\}")
# A hash in these schemes names its own function. As in Dovecot, that name overrules the scheme.
_CRYPT_SCHEMES = {"CRYPT", "ARGON2ID", "ARGON2I", "BLF-CRYPT", "SHA512-CRYPT", "SHA256-CRYPT"}
_PLAIN_SCHEMES = {"PLAIN", "CLEAR", "CLEARTEXT"}
_DIGEST_SCHEME = re.compile(r"(?P<salted>S?)SHA(?P<variant>1?|256|512)")
_LOCKED_MARKS = ("!", "*")
# The whole form is checked, since the libraries take a hash that is cut short for a wrong password.
_ARGON2 = re.compile(r"\$argon2id?\$v=19\$m=\d+,t=\d+,p=\d+\$[\w+/]{11,}\$[\w+/]{22,}", re.ASCII)
_BCRYPT = re.compile(r"\$2[aby]\$\d\d\$[./A-Za-z0-9]{53}")
_BCRYPT_MAX_BYTES = 72
"""Dovecot ignores the rest of a longer password, where the library would raise."""
_SHA_CRYPT_MAX_BYTES = 511
"""The work grows as the square of a password's length, and the system's crypt() stops here too."""


def hash_password(password: bytes) -> str:
    """Return the password field for a new password: an Argon2id hash, with its scheme."""
    return "{ARGON2ID}" + pwhash.argon2id.str(password).decode()


def verify(password: bytes, stored: str | None) -> bool:
    """Return whether a password matches the stored field, which is None if there is no such user.

    Raise SettingsError if the field cannot be understood.
    """
    if not password or b"\0" in password:
        return False
    scheme, value = _split_field(stored or "")
    if not value:
        hash_password(password)  # A quick answer would tell who has an account.
        return False
    try:
        return _matches(password, scheme, value)
    except ValueError:  # That error's text might show the hash.
        raise SettingsError(
            "the password in users.file is malformed, or of a scheme that is not supported; "
            "set it with 'lmtp-deliver user passwd'"
        ) from None


def _split_field(stored: str) -> tuple[str, str]:
    """Return the scheme and the value of {SCHEME}value. A locked password has an empty value."""
    scheme = "CRYPT"
    value = stored
    if prefix := _SCHEME_PREFIX.match(stored):
        scheme = prefix["scheme"].upper() or "CRYPT"
        value = stored[prefix.end() :]
    if scheme in _PLAIN_SCHEMES:
        return scheme, value
    value = value.strip()
    if value.startswith(_LOCKED_MARKS):
        return scheme, ""
    return scheme, value


def _matches(password: bytes, scheme: str, value: str) -> bool:
    """Compare in any scheme. Raise ValueError if the scheme is unknown or the value malformed."""
    if scheme in _CRYPT_SCHEMES:
        return _crypt_matches(password, value)
    if scheme in _PLAIN_SCHEMES:
        # Digests are compared, so that the time does not depend on the length.
        given = hashlib.sha256(password).digest()
        expected = hashlib.sha256(value.encode()).digest()
        return compare_digest(given, expected)
    if match := _DIGEST_SCHEME.fullmatch(scheme):
        algorithm = "sha" + (match["variant"] or "1")
        return _digest_matches(password, value, algorithm, salted=bool(match["salted"]))
    raise ValueError


def _crypt_matches(password: bytes, value: str) -> bool:
    if _ARGON2.fullmatch(value):
        try:
            return pwhash.verify(value.encode(), password)
        except InvalidkeyError:
            return False
    if _BCRYPT.fullmatch(value):
        return bcrypt.checkpw(password[:_BCRYPT_MAX_BYTES], value.encode())
    if len(password) > _SHA_CRYPT_MAX_BYTES:
        return False
    # sha512_crypt raises ValueError for a hash of any kind but its own.
    sha_crypt = sha256_crypt if value.startswith("$5$") else sha512_crypt
    return bool(sha_crypt.verify(password, value))


def _digest_matches(password: bytes, value: str, algorithm: str, *, salted: bool) -> bool:
    """Compare with a value that holds, in base64, the digest of password + salt, then the salt."""
    hasher = hashlib.new(algorithm, password)
    decoded = base64.b64decode(value, validate=True)
    digest = decoded[: hasher.digest_size]
    salt = decoded[hasher.digest_size :]
    if len(digest) < hasher.digest_size or bool(salt) != salted:
        raise ValueError
    hasher.update(salt)
    return compare_digest(hasher.digest(), digest)
