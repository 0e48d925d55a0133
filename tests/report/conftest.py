import pytest

from polars_blockfx.report.page import document


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a report's time. The calls that would draw are collected instead."""
    charts = []
    monkeypatch.setattr(document, "_svg", lambda draw: charts.append(draw) or "")
    return charts
