"""`python -m polars_blockfx` is the `blockfx` command."""

from polars_blockfx.cli.main import main

main()
