import gc
import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(1_500_000)  # as the command does

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Each run of the tests has a cache of designs of its own, which its workers share."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["AOI_CACHE_DIR"] = folder.name


@pytest.fixture
def short_suite(monkeypatch):
    """`aoi benchmark` on the suite's first two systems and seeds."""
    from evaluation.sweeps import plan

    whole = plan._plan

    def cut_short(data, *more):
        cut = {key: data[key][:2] for key in ("systems", "seeds")} if "suite" in more[0] else {}
        return whole({**data, **cut}, *more)

    monkeypatch.setattr(plan, "_plan", cut_short)


@pytest.fixture
def aoi(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. Returns its exit status, output and messages."""
    from evaluation.cli.app import main

    monkeypatch.setattr("evaluation.cli.console._NOTABLE_COMPILING", float("inf"))
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code, *capsys.readouterr())

    return run
