"""The built wheel, away from the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The script folder of a new venv that holds the wheel, and borrows its dependencies."""
    folder = tmp_path_factory.mktemp("installed")
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
    shutil.copytree(ROOT, folder / "source", ignore=ignored)
    run = {"check": True, "capture_output": True}
    subprocess.run([sys.executable, "-m", "build", "-wn", "-o", folder, folder / "source"], **run)
    venv.create(folder / "venv")
    scripts = folder / "venv" / "bin"
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    subprocess.run([*pip, "install", "--no-deps", *folder.glob("*.whl")], **run)
    (packages,) = folder.glob("venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return scripts


def output(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    return subprocess.check_output(command, cwd=cwd, env=environment, text=True)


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
