"""The classes that callers use. They check arguments and name results; dbox does the work."""
