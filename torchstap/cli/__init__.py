"""The `torchstap` command: each module composes a config, calls the library and writes files."""
