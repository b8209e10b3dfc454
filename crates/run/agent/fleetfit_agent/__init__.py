"""Runs one command on a VM, and supervises it. `fleetfit run` sends this package with each connection.

A connection is a *login*: a short-lived process that passes its standard input and output to the
job's *supervisor*. The supervisor is outside the command's limits, and outlives logins, so a broken
connection can be made again. It takes the command through the states in `command.py`.

Only Python 3.7's own library is used, since cloud-init brings that. Slow imports such as `typing` and
`enum` are avoided, and `tarfile` is imported only when files move, because every job waits for them.
"""
