import shlex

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
