"""Check, repair, rebuild, backup and restore."""
