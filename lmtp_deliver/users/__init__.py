"""The users file: its format, looking recipients up in it, and editing it."""
