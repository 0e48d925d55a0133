"""Altair charts. The user's names and labels are only ever data or titles, never field names or expressions."""
