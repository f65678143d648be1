"""A process's open store and user directory."""
