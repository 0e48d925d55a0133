import pytest

from polars_blockfx.report.page import document


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a report's time. The charts are collected instead."""
    charts = []
    monkeypatch.setattr(document, "_svg", lambda chart: charts.append(chart) or "")
    monkeypatch.setattr("altair.utils.schemapi.DEBUG_MODE", False)
    return charts
