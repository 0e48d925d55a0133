"""Moments files that were damaged, and writes that were killed."""

import json
import os
import shutil
import stat
import subprocess
import sys

import polars as pl
import pytest

import polars_blockfx as bfx
from polars_blockfx.storage.moments_file import METADATA_KEY
from tests.support import ROOT, assert_same, experiment

DATA = experiment()
FRAME = DATA.frame.with_columns(a=pl.Series(["placebo", "active"]).gather(DATA.frame["a"]))
# Prints the place of each flipped bit that changes the answer. A raw error or an abort ends it.
FUZZ = """
import pathlib, sys, warnings
import polars_blockfx as bfx
from polars_blockfx.storage import moments_file

warnings.simplefilter("ignore")
path, step = pathlib.Path(sys.argv[1]), int(sys.argv[2])
content, cells, effects = path.read_bytes(), bfx.read_moments(path).to_polars(), bfx.effects(path)
for bit in range(0, 8 * len(content), step):
    spoiled = bytearray(content)
    spoiled[bit // 8] ^= 1 << bit % 8
    path.write_bytes(spoiled)
    moments_file.holds_moments(path)
    try:
        stored = bfx.read_moments(path)
        if not bfx.effects(stored)["estimate", "std_error"].equals(effects["estimate", "std_error"]):
            print(bit)
    except bfx.BlockfxError:
        pass
"""


def flips_that_mislead(path, step):
    done = subprocess.run([sys.executable, "-c", FUZZ, path, str(step)], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.split()


def test_no_flipped_bit_changes_the_answer_or_escapes_as_a_raw_error(tmp_path):
    bfx.moments(FRAME, **DATA.columns).write_parquet(tmp_path / "m.parquet")
    assert flips_that_mislead(tmp_path / "m.parquet", 7) == []


def test_flipped_bits_in_format_1_are_caught_too(tmp_path):
    shutil.copy(ROOT / "tests" / "fixtures" / "moments_v1.parquet", tmp_path / "m.parquet")
    assert flips_that_mislead(tmp_path / "m.parquet", 199) == []


def test_a_changed_label_is_noticed(tmp_path):
    bfx.moments(FRAME, **DATA.columns).write_parquet(path := tmp_path / "m.parquet")
    changed = pl.read_parquet(path).with_columns(pl.col("a").replace("placebo", "qlacebo"))
    changed.write_parquet(path, metadata={METADATA_KEY: pl.read_parquet_metadata(path)[METADATA_KEY]})
    with pytest.raises(bfx.BlockfxError, match="checksum"):
        bfx.effects(path)


def write_format_1(moments, path):
    """As storage/moments_file.py describes it."""
    import hashlib

    moments.write_parquet(path)
    frame, description = pl.read_parquet(path), json.loads(pl.read_parquet_metadata(path)[METADATA_KEY])
    numbers = [frame[name].to_numpy() for name in ("n", "n_left_out")]
    numbers += [
        pl.Series(frame[name].to_list()).list.to_array(len(frame[name][0])).to_numpy().T
        for name in ("means", "products")
    ]
    kept = {field: description[field] for field in ("written_by", "spec", "features", "levels")}
    digest = hashlib.sha256(b"".join(each.tobytes() for each in numbers)).hexdigest()
    metadata = {METADATA_KEY: json.dumps({"format_version": 1, **kept, "sha256": digest})}
    frame.write_parquet(path, metadata=metadata, compression="uncompressed", row_group_size=5)


SITE = pl.col("site")
KEYS = [
    *(SITE.cast(dtype) for dtype in (pl.Int128, pl.UInt64, pl.Int8, pl.Float16, pl.Float32, pl.Decimal(5, 1), pl.Date)),
    *(SITE.cast(dtype) for dtype in (pl.Time, pl.Duration("ns"), pl.Datetime("ms", "Asia/Tokyo"), pl.Decimal(30, 1))),
    *(SITE.cast(pl.String).cast(dtype) for dtype in (pl.Categorical, pl.Enum(["2", "9", "0", "1"]))),
    SITE.cast(pl.UInt64) * (2**63 - 1),
    SITE.cast(pl.String) + "é" * 200,
    SITE > 0,
    pl.when(SITE > 0).then(-SITE / 3),
    pl.lit(None),
]


@pytest.mark.parametrize("key", KEYS, ids=range(len(KEYS)))
@pytest.mark.parametrize("write", [write_format_1, bfx.Moments.write_parquet])
def test_either_format_opens_with_any_type_of_key(tmp_path, write, key):
    moments = bfx.moments(FRAME.with_columns(g=key), **DATA.columns, by="g")
    write(moments, tmp_path / "m.parquet")
    assert_same(bfx.read_moments(tmp_path / "m.parquet").to_polars(), moments.to_polars())


def test_a_flipped_label_in_format_1_does_not_turn_the_sign(tmp_path):
    write_format_1(bfx.moments(FRAME, **DATA.columns), path := tmp_path / "m.parquet")
    path.write_bytes(path.read_bytes().replace(b"\7\0\0\0placebo", b"\7\0\0\0qlacebo"))
    with pytest.raises(bfx.BlockfxError, match="damaged"):
        bfx.effects(path)


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL and modes")
def test_a_killed_write_leaves_a_private_files_data_private(tmp_path):
    bfx.moments(FRAME, **DATA.columns).write_parquet(path := tmp_path / "m.parquet")
    path.chmod(0o600)
    script = (
        "import os, sys, polars_blockfx as bfx\n"
        "os.umask(0o022); os.fsync = lambda _: os.kill(os.getpid(), 9)\n"
        "bfx.read_moments(sys.argv[1]).write_parquet(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", script, path], cwd=ROOT)
    assert [stat.S_IMODE(each.stat().st_mode) for each in tmp_path.iterdir()] == [0o600, 0o600]
