"""The store's errors, classed by what the caller must do. A failing disk raises OSError."""


class StoreError(Exception):
    """The base of every error that the store raises itself."""


class InvalidError(StoreError, ValueError):
    """A name, flag, UID set or option is not acceptable. Correct the request."""


class NotFoundError(StoreError):
    """There is no such store, account, mailbox or message."""


class ConflictError(StoreError):
    """The request does not fit what is there: a name is taken, or UIDVALIDITY has changed."""


class OverQuotaError(StoreError):
    """The account has no room for this message under the quota that was given."""


class UnavailableError(StoreError):
    """A volume is missing or a lock is busy. Nothing is lost; try again later."""


class BusyError(UnavailableError):
    """A lock is held by someone else."""


class NoSpaceError(UnavailableError):
    """Free space is below the minimum."""


class NewerFormatError(UnavailableError):
    """A file was written by a later release. Upgrade; nothing has been touched."""


class ArchivedError(UnavailableError):
    """S3 works, but withholds one attachment: it is archived, or its key or policy forbids it.

    The attachment is not lost, and waiting will not help. The caller should report which message
    is affected, and go on with the others.
    """


class DamagedError(StoreError):
    """Stored bytes are missing or fail their checksum."""
