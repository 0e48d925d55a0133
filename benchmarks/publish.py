"""Printing measured tables, and putting them into the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def markdown(headers, rows) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [headers, ["---"] * len(headers), *rows])


class Page:
    """Tables are printed and images go to benchmarks/output; with `write`, both go into the docs instead."""

    def __init__(self, name: str, write: bool) -> None:
        self.path, self.write = ROOT / "docs" / f"{name}.md", write

    def section(self, name: str, text: str) -> None:
        print(f"\n## {name}\n\n{text}", flush=True)
        if self.write:
            pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
            page, found = re.subn(pattern, lambda m: f"{m[1]}{text}\n{m[2]}", self.path.read_text(), flags=re.DOTALL)
            if not found:
                raise SystemExit(f"{self.path} has no place for {name}")
            self.path.write_text(page)

    def image(self, name: str, chart) -> None:
        folder = ROOT / ("docs/images" if self.write else "benchmarks/output")
        folder.mkdir(exist_ok=True)
        chart.save(folder / f"{name}.png", scale_factor=1.5)
