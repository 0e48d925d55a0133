"""The page itself: tables and inline SVG in one file, with no script and nothing to fetch."""

import re
from collections.abc import Callable
from importlib import resources
from typing import TYPE_CHECKING

from polars_blockfx.report import markup
from polars_blockfx.report.display import Sheet
from polars_blockfx.report.page import answer, appendix, methods, participants, results, subgroups
from polars_blockfx.report.page.content import Content

if TYPE_CHECKING:
    from polars_blockfx.report.charts.parts import Chart

# On a narrow screen a chart shrinks this far, which leaves its labels legible, and then scrolls.
SMALLEST = 0.7


def render(content: Content) -> str:
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["table"] = lambda sheet: Markup(_table(sheet))
    environment.filters["svg"] = lambda draw: Markup(_svg(draw))
    environment.filters["kind"] = lambda block: type(block).__name__
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    sections = (answer, participants, results, subgroups, methods, appendix)
    return template.render(title=content.title, blocks=[block for each in sections for block in each.section(content)])


def _table(sheet: Sheet) -> str:
    """An interaction's name may break between its factors."""
    return re.sub(r":(?=[^\s<][^<>]*</td>)", ":<wbr>", markup.html_table(sheet))


def _svg(draw: Callable[[], "Chart"]) -> str:
    import vl_convert

    svg = vl_convert.vegalite_to_svg(draw().to_dict())
    width = re.search(r' width="([\d.]+)"', svg)
    return f'<div style="min-width: {SMALLEST * float(width[1] if width else 0):.0f}px">{svg}</div>'
