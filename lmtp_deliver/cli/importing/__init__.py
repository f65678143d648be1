"""The import command.

command    Its options and its help.
arguments  Turn those into one job for each user.
jobs       Run the jobs, under one progress bar.
workers    The processes in which several jobs run at a time.
results    The closing line or table.
"""
