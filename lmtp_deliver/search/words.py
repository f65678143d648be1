"""One segment of the search index: an SQLite database that says which messages may have a text.

Folded text is cut into *tokens* at spaces and punctuation. Wherever a text occurs in a message,
each of its own tokens lies within one of the message's. So the index need only find the tokens that
contain a given one. There are two kinds:

- *Words* are indexed whole, and listed in a vocabulary that can be searched for a part of a word.
  That finds exactly the right messages, in little space.
- *Codes*, such as ids and the base64 of signatures, never repeat. They would make the vocabulary
  as large as the mail, so only their trigrams are indexed. That also finds some wrong messages.
"""

import re
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Literal, TypeAlias
from urllib.parse import quote

VERSION = 2
"""Raise this whenever a message would be indexed differently, here or in content.py."""

Scope: TypeAlias = Literal["header", "body"]

_WORD_TOKENIZER = "ascii tokenchars '+/'"
_TRIGRAM_TOKENIZER = "trigram case_sensitive 1"
_TABLES = {
    "header_words": _WORD_TOKENIZER,
    "body_words": _WORD_TOKENIZER,
    "header_codes": _TRIGRAM_TOKENIZER,
    "body_codes": _TRIGRAM_TOKENIZER,
}
# Base64's + and / count as letters, or a signature would fall into many short words.
_LETTERS = frozenset(b"abcdefghijklmnopqrstuvwxyz0123456789+/" + bytes(range(0x80, 0x100)))
_SPACE_OUT_THE_REST = bytes(byte if byte in _LETTERS else ord(" ") for byte in range(256))
# Chinese and Japanese have no spaces, so each of their ideographs is a word.
_IDEOGRAPH = re.compile("[\u3400-\u9fff]")
_TRIGRAM = 3
_MAX_BYTES_OF_ANY_WORD = 7
_MAX_BYTES_OF_LETTERS = 20
_MAX_BYTES_OUTSIDE_ASCII = 64
_MAX_FRAGMENT = 32
"""So many characters of a token are looked for, and so far two pieces of a text overlap."""
_MAX_FRAGMENTS = 4
_LONG_FRAGMENT = 9
_WORDS_IN_A_ROW = 16  # Neighbours in the vocabulary share most of their trigrams.
_MAX_WORDS_FOR_A_FRAGMENT = 300  # A fragment that is in more words narrows too little.
_MAX_TOKENS_IN_A_MESSAGE = 200_000
_MAX_BYTES_IN_A_MESSAGE = 1 << 20
# A segment that reaches either is too large to be merged, which would only make it again.
_MAX_VOCABULARY = 600_000
_MAX_BYTES = 24 << 20
_PAGE_SIZE = 1024  # A small segment is mostly the empty first pages of its tables.


def _tokens(text: str) -> list[bytes]:
    if not text.isascii():
        text = _IDEOGRAPH.sub(r" \g<0> ", text)
    return text.encode(errors="replace").translate(_SPACE_OUT_THE_REST).split()


def _is_word(token: bytes) -> bool:
    if token.isalpha():
        return len(token) <= _MAX_BYTES_OF_LETTERS
    if token.isascii():
        return len(token) <= _MAX_BYTES_OF_ANY_WORD
    return len(token) <= _MAX_BYTES_OUTSIDE_ASCII


def fragments_of(text: str) -> list[str]:
    """Return the tokens of a folded text by which the index can narrow a search. It may be none."""
    tokens = {token.decode()[:_MAX_FRAGMENT] for token in _tokens(text)}
    usable = [token for token in tokens if len(token) >= _TRIGRAM or _IDEOGRAPH.match(token)]
    return sorted(usable, key=lambda token: (-len(token), token))[:_MAX_FRAGMENTS]


class TooManyWordsError(Exception):
    """A message has more distinct text than can be indexed in bounded memory."""


def distinct_tokens(texts: Iterable[Iterable[str]]) -> set[bytes]:
    """Return the tokens of some folded texts, each of which comes in pieces."""
    tokens: set[bytes] = set()
    size = 0
    for pieces in texts:
        overlap = ""
        for piece in pieces:
            window = overlap + piece
            overlap = window[-_MAX_FRAGMENT:]
            new = set(_tokens(window)) - tokens
            tokens |= new
            size += sum(map(len, new))
            if len(tokens) > _MAX_TOKENS_IN_A_MESSAGE or size > _MAX_BYTES_IN_A_MESSAGE:
                raise TooManyWordsError
    return tokens


class Builder:
    """Makes a segment in memory. A message is known by its number there, from 0."""

    def __init__(self) -> None:
        self._vocabulary: set[bytes] = set()
        self._database = sqlite3.connect(":memory:")
        self._database.execute(f"PRAGMA page_size = {_PAGE_SIZE}")
        self._database.execute("PRAGMA temp_store = MEMORY")
        self._database.execute("CREATE TABLE unindexed (number INTEGER PRIMARY KEY)")
        for table, tokenizer in _TABLES.items():
            self._create(table, f"content='', tokenize=\"{tokenizer}\"")
        self._create("vocabulary", f'tokenize="{_TRIGRAM_TOKENIZER}"')

    def _create(self, table: str, options: str) -> None:
        # Only the numbers of the messages are kept, and no positions or counts.
        self._database.execute(
            f"CREATE VIRTUAL TABLE {table} USING fts5(text, detail=none, columnsize=0, {options})"
        )

    @property
    def is_full(self) -> bool:
        """Whether one more message might take too much memory."""
        [pages] = self._database.execute("PRAGMA page_count").fetchone()
        return len(self._vocabulary) > _MAX_VOCABULARY or pages * _PAGE_SIZE > _MAX_BYTES

    def add(self, number: int, scope: Scope, tokens: set[bytes]) -> None:
        """Index the tokens of a message's headers, or those of its bodies."""
        words = {token for token in tokens if len(token) >= _TRIGRAM and _is_word(token)}
        codes = [token for token in tokens - words if len(token) >= _TRIGRAM]
        self._vocabulary |= words
        self._insert(f"{scope}_words", number, b" ".join(words))
        # With two spaces no trigram joins two codes, and there are fewer different ones.
        self._insert(f"{scope}_codes", number, b"  ".join(codes))

    def add_unindexed(self, number: int) -> None:
        """Make a message a candidate for every search."""
        self._database.execute("INSERT INTO unindexed VALUES (?)", (number,))

    def _insert(self, table: str, number: int, text: bytes) -> None:
        statement = f"INSERT INTO {table} (rowid, text) VALUES (?, ?)"
        self._database.execute(statement, (number, text.decode()))

    def finish(self) -> bytes:
        """Return the database's file."""
        words = sorted(self._vocabulary)
        self._vocabulary = set()
        for start in range(0, len(words), _WORDS_IN_A_ROW):
            row = b"  ".join(words[start : start + _WORDS_IN_A_ROW])
            self._insert("vocabulary", start // _WORDS_IN_A_ROW, row)
        del words
        for table in (*_TABLES, "vocabulary"):
            self._database.execute(f"INSERT INTO {table} ({table}) VALUES ('optimize')")
            self._database.commit()
        self._database.execute("VACUUM")
        return self._database.serialize()

    def close(self) -> None:
        """Free the memory."""
        self._database.close()


def look_up(path: str, fragments: list[str], scopes: Iterable[Scope]) -> set[int] | None:
    """Return the numbers of the messages that may have all fragments in one of the scopes.

    Return None if the fragments are too common to tell. Raises sqlite3.Error.
    """
    address = f"file:{quote(path, errors='surrogateescape')}?mode=ro&immutable=1"
    with closing(sqlite3.connect(address, uri=True)) as database:
        words_with = {fragment: _words_with(database, fragment) for fragment in fragments}
        rare = {fragment: words for fragment, words in words_with.items() if words is not None}
        if not rare:
            return None
        numbers = {number for (number,) in database.execute("SELECT number FROM unindexed")}
        for scope in scopes:
            with_each = (_having(database, scope, *each) for each in rare.items())
            numbers |= set.intersection(*with_each)
        return numbers


def _words_with(database: sqlite3.Connection, fragment: str) -> list[str] | None:
    """Return the words that contain a fragment, or None if there are too many."""
    if len(fragment) < _TRIGRAM:
        return [fragment]  # It is an ideograph.
    words = []
    query = "SELECT text FROM vocabulary WHERE vocabulary MATCH ? AND instr(text, ?)"
    for (row,) in database.execute(query, (_by_trigrams(fragment), fragment)):
        words += [word for word in row.split("  ") if fragment in word]
        if len(words) > _MAX_WORDS_FOR_A_FRAGMENT:
            return None
    return words


def _having(
    database: sqlite3.Connection, scope: Scope, fragment: str, words: list[str]
) -> set[int]:
    any_word = " OR ".join(f'"{word}"' for word in words)
    in_words = _matching(database, f"{scope}_words", any_word)
    in_codes = _matching(database, f"{scope}_codes", _by_trigrams(fragment))
    return {*in_words, *in_codes}


def _by_trigrams(fragment: str) -> str:
    """Return a query for trigrams that cover a fragment. A token has no quote that would end one.

    Each trigram costs time, and for a long fragment every other one narrows nearly as well as all.
    """
    last = len(fragment) - _TRIGRAM
    if last < 0:
        return ""
    step = 1 if len(fragment) < _LONG_FRAGMENT else 2
    starts = [*range(0, last, step), last]
    return " AND ".join(f'"{fragment[start : start + _TRIGRAM]}"' for start in starts)


def _matching(database: sqlite3.Connection, table: str, query: str) -> Iterator[int]:
    if query:
        rows = database.execute(f"SELECT rowid FROM {table} WHERE {table} MATCH ?", (query,))
        yield from (number for (number,) in rows)
