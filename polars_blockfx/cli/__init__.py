"""The `blockfx` command: it parses, calls the public functions and prints."""
