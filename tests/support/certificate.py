"""A certificate for loopback, made with the real openssl."""

import shutil
import subprocess

import pytest


def self_signed(path):
    """Write a certificate for this machine's loopback, with its key, and return the path."""
    program = shutil.which("openssl") or pytest.skip("needs the openssl package")
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -out -"
    names = "-subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1"
    command = [program, *options.split(), *names.split()]
    path.write_bytes(subprocess.run(command, capture_output=True, check=True).stdout)
    return path
