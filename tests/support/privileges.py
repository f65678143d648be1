"""Make file modes count for root too, as they do for the service's user.

Root passes every mode only through two capabilities. Setting those aside is better than changing
the uid, since Python's own files stay readable and the test can take them up again.
"""

import ctypes
import os
from contextlib import contextmanager

_VERSION_3 = 0x20080522
_CAP_DAC_OVERRIDE, _CAP_DAC_READ_SEARCH = 1 << 1, 1 << 2

PRELUDE = "from tests.support.privileges import obey_file_modes; obey_file_modes()"
"""For Cli(prelude=...)."""


def _call(name, sets):
    header = (ctypes.c_uint32 * 2)(_VERSION_3, 0)
    if getattr(ctypes.CDLL(None, use_errno=True), name)(header, sets):
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))


def _capabilities():
    """The first number has the effective capabilities of this thread."""
    sets = (ctypes.c_uint32 * 6)()
    _call("capget", sets)
    return sets


def obey_file_modes():
    """For this thread, and those that it starts."""
    sets = _capabilities()
    sets[0] &= ~(_CAP_DAC_OVERRIDE | _CAP_DAC_READ_SEARCH)
    _call("capset", sets)


@contextmanager
def obeying_file_modes():
    before = _capabilities()
    obey_file_modes()
    try:
        yield
    finally:
        _call("capset", before)
