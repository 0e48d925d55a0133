"""Rows to cell moments: the table, merging, storage, and one file per engine."""
