"""Run the command as `python -m lmtp_deliver`."""

from lmtp_deliver.cli import main

main()
