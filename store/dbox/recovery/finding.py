"""One thing that a check has found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """`kind` is account, index, file, message, marker or ledger, or notice for what is no damage.

    It is archived for a message that is not lost, but whose attachment S3 withholds.
    """

    kind: str
    problem: str
    account: str | None = None
    mailbox: str | None = None
    uid: int | None = None
    guid: str | None = None
    repaired: bool = False

    @property
    def is_damage(self) -> bool:
        return self.kind != "notice" and not self.repaired

    def __str__(self) -> str:
        uid = f"uid {self.uid}" if self.uid else None
        where = " ".join(filter(None, (self.account, self.mailbox, uid)))
        return f"{where}: {self.problem}" if where else self.problem
