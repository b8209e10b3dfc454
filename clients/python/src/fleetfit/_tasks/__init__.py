"""Tasks: commands that the daemon runs to their end, even after the submitting program exits."""
