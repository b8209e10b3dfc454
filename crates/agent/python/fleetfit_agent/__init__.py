"""Runs commands on a VM, and supervises them. fleetfit sends this package with each connection.

Each command has a *supervisor*: a process that is outside the command's limits, and that outlives
connections, so that a broken one can be made again. There are two kinds of caller.

- `fleetfit run` connects once for each command. `login.py` is its way in, and `supervisor.py` carries
  the command's streams, while `command.py` takes it through its states.
- The daemon connects once for all the tasks on a VM. `session.py` is its way in, and `attempt.py`
  supervises one attempt at a task, whose log and result are files.

Only Python 3.7's own library is used, since cloud-init brings that. Slow imports such as `typing` and
`enum` are avoided, and `tarfile` is imported only when files move, because every job waits for them.
"""
