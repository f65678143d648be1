"""Find, sort and thread messages, for IMAP and the commands alike.

What a key means is defined once, by its test of one message. All else only saves time: the
mailbox's columns, the summaries of headers, and the index of words each decide what they can, and
the messages that are left are read. So the answer is the same whichever of them exist.

    keys          The search keys. Start reading here.
    table         The messages under search, with their columns and summaries.
    positions     Sets of their positions in the table.
    engine        Runs a search.
    content       The text of a message's headers and parts, decoded and folded.
    fields        What is searched, sorted and threaded by in a header. No I/O.
    sorting       SORT (RFC 5256, RFC 5957).
    threads       The algorithms of THREAD (RFC 5256). No I/O.
    thread_cache  Keeps a mailbox's threads, and works out only those that have changed.
    preview       The first words of a message (RFC 8970).

Summaries and the index are kept in *segments*: derived files of the account, each for some thousand
messages, and never changed. They go by a message's content and not by its UID, so a move costs
nothing, and no segment can be out of date.

    segments      Which messages lack a segment, and which small segments are merged.
    runs          Finds the messages of a segment in a mailbox, all at once.
    summaries     The segments that hold `fields` for each message, by column.
    words         One segment of the index, in SQLite's FTS5.
    index         Asks an account's index, and extends it.
"""
