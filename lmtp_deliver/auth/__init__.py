"""Passwords and SASL, for every protocol that has a login."""
