"""The text of the SQL macros."""

from pathlib import Path


def macros() -> str:
    """A wheel carries them inside the package, a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "sql" if (package / "sql").is_dir() else package.parent / "sql"
    return (folder / "blockfx.sql").read_text(encoding="utf-8")
