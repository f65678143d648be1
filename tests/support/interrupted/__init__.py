"""Interrupt a whole command at every step, by a power cut or a failing disk, and run it again.

crashes.py does this for the transactions of one account. Here the subject is the store and its
backup: site.py looks at them, commands.py says what must hold, and trials.py does the harm.
"""
