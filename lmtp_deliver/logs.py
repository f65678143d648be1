"""One line per event on standard error: the event's name, then its fields."""

import logging
import re
import sys
import time

from lmtp_deliver import errors
from lmtp_deliver.text import printable

logger = logging.getLogger("lmtp-deliver")
_BARE = re.compile(r"[!#-\[\]-~]+")


def event(name: str, level: int = logging.INFO, /, **fields: object) -> None:
    if logger.isEnabledFor(level):
        record = logging.LogRecord(logger.name, level, "", 0, name, None, None)
        record.fields = fields
        logger.handle(record)


def failure(error: Exception, **fields: object) -> str:
    """Log why mail was not taken, and return the reply, which does not tell."""
    if not errors.is_expected(error):
        logger.error("bug", exc_info=error)
    reply = errors.outcome(error).reply
    name, level = ("deferred", logging.ERROR) if reply < "5" else ("refused", logging.WARNING)
    event(name, level, **fields, reply=reply[:9], cause=errors.describe(error))
    return reply


def _quoted(value: object) -> str:
    if _BARE.fullmatch(text := str(value)):
        return text
    return '"' + printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        pairs = (f"{key}={_quoted(value)}" for key, value in fields.items() if value is not None)
        return " ".join((stamp, record.levelname.lower(), printable(record.getMessage()), *pairs))


def configure(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Text())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name in (logger.name, "store"):
        logging.getLogger(name).setLevel(level.upper())
    logging.getLogger("mailparser").setLevel(logging.CRITICAL)  # it remarks on ordinary mail
