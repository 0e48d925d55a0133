"""The blocks that a page is made of, and their HTML: one file, with no script and nothing to fetch.

All their text is plain, and the template escapes it.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import TYPE_CHECKING

from polars_blockfx.report.display import Sheet
from polars_blockfx.report.rendering import html_table

if TYPE_CHECKING:
    from polars_blockfx.report.charts.parts import Chart

# On a narrow screen a chart shrinks this far, which leaves its labels legible, and then scrolls.
SMALLEST = 0.7


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Text:
    text: str
    style: str = ""  # a class of the page's style sheet


@dataclass(frozen=True)
class Points:
    """Each point may open with some words in bold."""

    points: Sequence[tuple[str, str]]
    style: str = ""
    title: str = ""


@dataclass(frozen=True)
class Facts:
    facts: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Figure:
    draw: Callable[[], "Chart"]
    caption: str


@dataclass(frozen=True)
class Listing:
    text: str


Block = Heading | Text | Points | Facts | Figure | Listing | Sheet


def as_page(title: str, blocks: Iterable[Block]) -> str:
    import jinja2
    from markupsafe import Markup

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["table"] = lambda sheet: Markup(html_table(sheet, wrap_intervals=True))
    environment.filters["svg"] = lambda draw: Markup(_svg(draw))
    environment.filters["kind"] = lambda block: type(block).__name__
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return template.render(title=title, blocks=list(blocks))


def _svg(draw: Callable[[], "Chart"]) -> str:
    import vl_convert

    svg = vl_convert.vegalite_to_svg(draw().to_dict())
    width = re.search(r' width="([\d.]+)"', svg)
    return f'<div style="min-width: {SMALLEST * float(width[1] if width else 0):.0f}px">{svg}</div>'
