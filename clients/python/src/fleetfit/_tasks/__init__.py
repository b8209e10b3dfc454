"""Tasks: commands that the daemon sees through, whatever becomes of the program that submits them."""
