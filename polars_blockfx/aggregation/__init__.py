"""Rows to cell moments: what to ask of an engine, and the table that its sums become."""
