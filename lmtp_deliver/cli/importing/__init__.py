"""The import command.

command    Its options and its help.
arguments  Turn those into one job for each user.
jobs       Run the jobs, several at a time, under one progress bar.
results    The closing line or table.
"""
