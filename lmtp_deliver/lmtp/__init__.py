"""LMTP (RFC 2033): talk to an MTA, and hand each message to `delivery`.

All code in this package runs on a worker's event loop and must not block, unless its docstring
says that it runs in a thread. A message goes from the socket to the disk in these steps:

    Step                            Code                           Runs
    1. Parse the commands           protocol.Connection            on the event loop
    2. Look up each recipient       handler.Handler.rcpt           in a thread, if that may block
    3. Read DATA or BDAT in blocks  protocol.Connection            on the event loop
    4. Spool every 512 KiB          receiver.MessageReceiver.add   in a thread
    5. Choose who saves it          MessageReceiver.finish         on the event loop
    6. Save and sync                delivery.deliver.Delivery      in a thread
    7. Reply for each recipient     protocol.Connection            on the event loop

Nothing is durable before step 6 has ended. A small message skips step 4, and shares step 6 with
others through delivery.group_commit.

`envelope` parses the arguments of commands and `data` finds the end of DATA. Neither does I/O.
`shared` holds what the connections of one worker have in common.
"""
