"""One command to a file. Each has a function `run`."""
