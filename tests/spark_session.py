"""A real Spark, on the loopback interface only."""

import os
import shutil
import sys
from importlib.util import find_spec

import pytest


def require():
    java = shutil.which("java") or os.environ.get("JAVA_HOME")
    absent = "Java" if not java else "the spark extra" if not find_spec("pyspark") else None
    if absent:
        (pytest.fail if os.environ.get("BLOCKFX_REQUIRE_SPARK") else pytest.skip)(f"{absent} is not installed")


def start(master, folder):
    require()
    from pyspark.find_spark_home import _find_spark_home
    from pyspark.sql import SparkSession

    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1",
        SPARK_LOCAL_HOSTNAME="127.0.0.1",
        SPARK_HOME=_find_spark_home(),
        SPARK_SCALA_VERSION="2.13",
        SPARK_WORKER_DIR=str(folder / "work"),
        PYSPARK_PYTHON=sys.executable,
    )
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "America/New_York",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.executor.memory": "512m",
    }
    return SparkSession.builder.master(master).config(map=settings).getOrCreate()
