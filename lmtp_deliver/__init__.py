"""The delivery agent: protocols, settings and commands, over the `store` library.

It uses only the public names of `store`. Imports point only down this list:

    cli                     The commands.
    server                  The supervisor and its worker processes.
    lmtp, imap              The protocols.
    delivery                One message, saved for its recipients.
    auth                    Passwords and SASL.
    backend                 A process's open store and user directory.
    users                   Addresses, the user directory and quota.
    runtime                 Logs, metrics, a client's stream, and the process's user.
    dkim, search, transfer  DKIM keys, searching mail, and import and export.
    settings                What can be set, and where it is read from.
    text                    Helpers for decoding and showing text.
    errors                  The agent's errors, and the reply for each.
"""
