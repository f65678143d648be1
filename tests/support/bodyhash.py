"""Body hashes as dkimpy computes them."""

import hashlib

import dkim
from dkim.canonicalization import Relaxed, Simple


def by_dkimpy(specs, body):
    _, body = dkim.rfc822_parse(b"From: a\r\n\r\n" + body)
    forms = {True: Relaxed.canonicalize_body(body), False: Simple.canonicalize_body(body)}
    return {s: hashlib.new(s.algorithm, forms[s.relaxed][: s.limit]).digest() for s in specs}
