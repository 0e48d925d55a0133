"""The HTML report. `content.py` holds its values, each section's file words them, and `document.py` makes HTML."""

from dataclasses import replace

from polars_blockfx.base.wording import naming
from polars_blockfx.report.page import answer, appendix, methods, participants, results, subgroups
from polars_blockfx.report.page.content import Content
from polars_blockfx.report.page.document import as_page

SECTIONS = (answer, participants, results, subgroups, methods, appendix)


def render(content: Content) -> str:
    # The first outcome's names do for all, once they have every outcome's title.
    with naming(replace(content.names, spec=content.spec).call):
        return as_page(content.heading, (block for module in SECTIONS for block in module.section(content)))
