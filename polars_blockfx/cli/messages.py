"""The library's errors and warnings, reworded for someone who types flags."""

import json
import re
import shlex

import click

from polars_blockfx.report.display import printable

READING_OPTION = re.compile(r'File\(\.\.\., (\w+)=("(?:[^"\\]|\\.)*"|\[".*?"\]|\{.*?\})\)')
OPTION = re.compile(
    r'\b(method|incomplete_blocks|on_error|average|variance|estimand|factors|levels)=("\w+"|\[".*?"\]|\{".*?\]\})'
)
PHRASES = {
    "add them as a.with_whole_clusters() + b.with_whole_clusters()": "pass --whole-clusters",
    "with id=": "with --id",
    "as balance_on": "as --balance-on",
    "rerandomize=": "--rerandomize ",
    'table="cells"': "--cells",
    'table="shares"': "--show shares",
    "with max_order": "with --max-order",
    'Give Survival("TIME", "EVENT")': "Give --outcome TIME --event EVENT",
    "horizon=timedelta(days=730)": "--horizon 730d",
    "horizon=": "--horizon ",
    "Try max_order=": "Try --max-order ",
}


def _joined(items: list[str]) -> str:
    return ",".join('"' + item.replace('"', '""') + '"' if "," in item else item for item in items)


def _flag(match: re.Match[str]) -> str:
    value = json.loads(match[2])
    if isinstance(value, dict):
        value = " ".join(
            f"{name}={items if isinstance(items, str) else _joined(items)}" for name, items in value.items()
        )
    elif isinstance(value, list):
        value = _joined(value)
    quoted = f"'{value}'" if value in (".", ",") else shlex.quote(value)
    if "'" in value and not set(value) & set('"$`\\!'):
        quoted = f'"{value}"'
    return f"--{match[1].replace('_', '-')} {quoted}"


def say(kind: str, message: object) -> None:
    text = OPTION.sub(_flag, READING_OPTION.sub(_flag, str(message)))
    for phrase, flag in PHRASES.items():
        text = text.replace(phrase, flag)
    click.echo(f"{kind}: {printable(text)}", err=True)
