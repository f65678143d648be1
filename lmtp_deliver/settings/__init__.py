"""Settings: what they are, how their values read, and where they come from."""

from lmtp_deliver.settings.schema import Settings
from lmtp_deliver.settings.sources import dump, load

__all__ = ["Settings", "dump", "load"]
