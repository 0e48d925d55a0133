import os
import shlex
import zlib

import pytest
from click.testing import CliRunner

from polars_blockfx.cli.main import main


@pytest.fixture
def blockfx(tmp_path, monkeypatch):
    """Run the command in a scratch folder. An exception that would be a traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0, stdin=None):
        result = CliRunner().invoke(main, [*shlex.split(line), *map(str, more)], input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from tests.spark_session import start

    session = start("local[2]", tmp_path_factory.mktemp("spark"))
    yield session
    session.stop()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Spark's tests, and all but a fixed sample of each large table of cases, run only with `-m exhaustive`."""
    for item in items:
        sample = item.get_closest_marker("one_in")
        left_out = sample is not None and zlib.crc32(item.name.encode()) % sample.args[0]
        if left_out or "spark" in item.fixturenames:
            item.add_marker(pytest.mark.exhaustive)


def pytest_configure():
    """The workers, which start later, already keep the cores busy."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
