"""One study to a file."""
