"""An aggregation as one DuckDB query, for `blockfx_effects`, which can neither glance at its source nor ask twice."""
