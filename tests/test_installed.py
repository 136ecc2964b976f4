"""The built wheel, away from the checkout."""

import importlib.metadata
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The script folder of a new venv that holds the wheel, and borrows all but the extras.

    The wheel is built from the source distribution.
    """
    folder = tmp_path_factory.mktemp("installed")
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
    shutil.copytree(ROOT, folder / "source", ignore=ignored)
    run = {"check": True, "capture_output": True}
    subprocess.run([sys.executable, "-m", "build", "-n", "-o", folder, folder / "source"], **run)
    venv.create(folder / "venv")
    scripts = folder / "venv" / "bin"
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    subprocess.run([*pip, "install", "--no-deps", *folder.glob("*.whl")], **run)
    (packages,) = folder.glob("venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    for extra in ("torch", "stable_baselines3", "dask", "distributed"):
        (packages / f"{extra}.py").write_text("raise ImportError('not installed')")
    return scripts


def output(*command, cwd, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    return subprocess.check_output(command, cwd=cwd, env=environment | variables, text=True)


def test_the_source_distribution_has_what_the_tests_read(installed):
    (archive,) = installed.parents[1].glob("*.tar.gz")
    with tarfile.open(archive) as opened:
        packed = {name.partition("/")[2] for name in opened.getnames()}
    folders = "tests", "docs", "examples", "benchmarks"
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    needed = {
        path.relative_to(ROOT).as_posix() for path in files if "__pycache__" not in path.parts
    }
    assert (needed | {"Makefile", "README.md"}) - packed == set()


def test_the_environment_builds_in_a_spawned_process(installed, tmp_path):
    (tmp_path / "spawn.py").write_text(
        "import gymnasium as gym\n"
        "def make():\n"
        "    return gym.make('aoi_env:aoi_env/Polling-v0', system='slotted:n=2')\n"
        "if __name__ == '__main__':\n"
        "    envs = gym.vector.AsyncVectorEnv([make], context='spawn')\n"
        "    envs.reset(seed=0)\n"
        "    import aoi_env\n"
        "    print(envs.step([0])[4]['area'][0], aoi_env.__file__)\n"
        "    envs.close()\n"
    )
    area, origin = output(installed / "python", "spawn.py", cwd=tmp_path).split()
    assert area == "0.5"
    assert Path(origin).is_relative_to(installed.parent)


def test_the_command_runs_beside_files_that_share_its_packages_names(installed, tmp_path):
    (tmp_path / "policies.py").write_text("def oldest(ages): return ages.argmax()\n")
    (tmp_path / "evaluation.py").write_text("raise SystemExit('the wrong module')\n")
    arguments = "compare", "slotted:n=2", "-p", "policies.py:oldest", "--steps", "1000"
    assert "2.0000 ± 0.0" in output(installed / "aoi", *arguments, cwd=tmp_path)


def test_the_shipped_agent_runs_where_nothing_can_be_cached(installed, tmp_path):
    """A file in each folder's place keeps even root from writing there."""
    (packages,) = installed.parent.glob("lib/*/site-packages")
    for package in ("aoi_env", "policies", "evaluation"):
        shutil.copytree(packages / package, tmp_path / package, ignore=lambda *_: ["__pycache__"])
        assert (packages / package / "py.typed").exists()
    for blocked in [path.parent / "__pycache__" for path in tmp_path.rglob("__init__.py")]:
        blocked.touch()
    (tmp_path / "home").touch()
    variables = {"PYTHONPATH": str(tmp_path), "HOME": str(tmp_path / "home")}
    variables |= {"XDG_CACHE_HOME": variables["HOME"], "NUMBA_CACHE_DIR": ""}
    arguments = "compare", "mcs-b", "-p", "ppo", "--steps", "100000", "--json"
    found = json.loads(output(installed / "aoi", *arguments, cwd=tmp_path, **variables))
    assert found["results"][0]["aoi"]["mean"] == pytest.approx(127.2, rel=0.02)
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_network_agent_is_shipped(installed, tmp_path):
    script = "import policies; print(policies.make('network-ppo', 'outages', check=False).name)"
    assert output(installed / "python", "-c", script, cwd=tmp_path) == "network-ppo:check=False\n"


def test_a_sweep_and_its_report_run(installed, tmp_path):
    (tmp_path / "plan.toml").write_text(
        'systems = ["slotted:n=2"]\npolicies = ["maf"]\nsteps = 1000'
    )
    output(installed / "aoi", "sweep", "plan.toml", "--out", "out", "--jobs", "2", cwd=tmp_path)
    assert "2.0000 ± 0.0" in output(installed / "aoi", "report", "out", cwd=tmp_path)
    assert list(installed.parent.glob("lib/*/site-packages/evaluation/sweeps/suite-v1.toml"))


@pytest.mark.parametrize(
    ("arguments", "extra"),
    [("train two-source", "rl"), ("sweep suite-v1 --scheduler tcp://127.0.0.1:1", "cluster")],
)
def test_a_missing_extra_is_named(installed, tmp_path, arguments, extra):
    command = [installed / "aoi", *arguments.split(), "--out", "out"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, f"the extra '{extra}'" in ended.stderr) == (2, True)


ON_A_GATEWAY = """
import asyncio, contextlib, aoi_env, evaluation, policies

sources = {"pressure": 8, 7: {"min_interval": 0.001, "duty_cycle": 0.5, "max_credit": 1}, "dead": 1}
arguments = {"timeout": 0.3, "max_rate": 5000, "log": "polls.csv", "state": "poller.json"}
scheduler = policies.Scheduler(sources, **arguments)
scheduler.add("alarm", deadline=0.5, max_late=0.01, age_power=2, mean=0.001, scov=1)

async def poll(name):
    if scheduler.status()["pressure"]["polls"] > 20:
        polling.cancel()
    return name != "dead"

loop = asyncio.new_event_loop()
polling = loop.create_task(scheduler.run(poll, concurrency=2))
with contextlib.suppress(asyncio.CancelledError):
    loop.run_until_complete(polling)
aoi_env.save_system(scheduler.system(), "plant.toml")
print(*policies.Scheduler(scheduler.system()).status())
assert policies.Scheduler([7], state="poller.json").status()[7]["mean"]

for needs_more in (
    lambda: policies.Scheduler("plant.toml"),
    lambda: policies.make("maf", "two-source"),
    lambda: aoi_env.fit_system("polls.csv"),
    lambda: evaluation.audit("polls.csv"),
):
    try:
        needs_more()
    except aoi_env.InputError as error:
        print(error)
"""


def packages_for_a_gateway():
    """As the manual lists them."""
    section = (ROOT / "docs/scheduler.md").read_text().partition("### On a gateway")[2]
    packages, project = re.findall(r"^pip install (.*)", section, re.MULTILINE)
    assert project == "--no-deps ."
    return shlex.split(packages)


def link_packages(requirements, folder):
    """Puts into a folder what pip would, from the packages that are installed here."""
    for requirement in map(Requirement, requirements):
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue
        package = importlib.metadata.distribution(requirement.name)
        for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (folder / name).exists():
                (folder / name).symlink_to(package.locate_file(name))
        link_packages(package.requires or [], folder)


def check_a_gateway(python, aoi, folder, **variables):
    names, *refusals = output(*python, "-c", ON_A_GATEWAY, cwd=folder, **variables).splitlines()
    assert names == "pressure 7 alarm"
    assert (folder / "polls.csv").read_text().count(",pressure,") >= 20
    environment = os.environ | {"PYTHONPATH": ""} | variables
    ended = subprocess.run(aoi, cwd=folder, env=environment, capture_output=True, text=True)
    assert ended.returncode == 2
    refusals += ended.stderr.splitlines()
    assert len(refusals) == 5
    assert all(refusal.endswith("run: pip install .") for refusal in refusals)


def test_the_packages_for_a_gateway_have_the_projects_own_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(packages_for_a_gateway()) < set(project["dependencies"])


def test_the_scheduler_needs_only_the_packages_for_a_gateway(tmp_path):
    (packages := tmp_path / "packages").mkdir()
    link_packages(packages_for_a_gateway(), packages)
    python = [sys.executable, "-S"]  # without site-packages
    aoi = [*python, "-c", "from evaluation.cli.process import run; run()"]
    check_a_gateway(python, aoi, tmp_path, PYTHONPATH=f"{ROOT}{os.pathsep}{packages}")


@pytest.mark.slow
def test_the_wheel_runs_in_a_gateways_venv(installed, tmp_path):
    venv.create(tmp_path / "venv")
    python = tmp_path / "venv" / "bin" / "python"
    (wheel,) = installed.parents[1].glob("*.whl")
    pip = [sys.executable, "-m", "pip", "--python", python]
    output(*pip, "install", "--no-deps", wheel, cwd=tmp_path)
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    link_packages(packages_for_a_gateway(), packages)
    check_a_gateway([python], [python.with_name("aoi")], tmp_path)
