"""The package as users get it: built, installed elsewhere, and run from a folder of their own."""

import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from test_docs import ROOT, code_of

import torchbf

CHECKOUT = Path(torchbf.__file__).parent.parent

pytestmark = pytest.mark.xdist_group("packaging")


def run(*words, cwd):
    done = subprocess.run(list(map(str, words)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository of the working tree, with an sdist and a wheel built from that in `dist`."""
    folder = tmp_path_factory.mktemp("packaging") / "clone"
    litter = (".*", "__pycache__", "*.egg-info", "build", "dist", "output", "site")
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(*litter))
    author = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    for words in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "All"]):
        run("git", *words, cwd=folder)
    run(sys.executable, "-m", "build", "--no-isolation", cwd=folder)
    return folder


def test_the_wheel_and_the_sdist_claim_one_name_and_hold_every_file(clone):
    with zipfile.ZipFile(next(clone.glob("dist/*.whl"))) as wheel:
        installed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    sources = [
        path.relative_to(clone).as_posix()
        for folder in ("torchbf", "baselines", "problems")
        for path in (clone / folder).rglob("*.*")
    ]
    assert installed == {"torchbf/" + name.removeprefix("torchbf/") for name in sources}
    with tarfile.open(next(clone.glob("dist/*.tar.gz"))) as sdist:
        top_level = next(name for name in sdist.getnames() if name.endswith("top_level.txt"))
        assert sdist.extractfile(top_level).read().split() == [b"torchbf"]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_works_beside_a_users_own_baselines_and_problems(clone, source, tmp_path):
    environment, project = tmp_path / "environment", tmp_path / "project"
    run(sys.executable, "-m", "venv", "--without-pip", environment, cwd=tmp_path)
    python = environment / "bin" / "python"
    # The dependencies are borrowed. The editable torchbf is not: nested .pth files are not read.
    packages = next(environment.glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    what = next(clone.glob("dist/*.whl")) if source == "wheel" else f"git+{clone.as_uri()}"
    options = ("--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed")
    run(python, "-m", "pip", "install", *options, what, cwd=tmp_path)

    for name in ("baselines", "problems"):
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text("OWNER = 'the user'")
    (project / "example.py").write_text(
        code_of(ROOT / "README.md")[0]
        + "import baselines, problems\n"
        + "print(baselines.OWNER, problems.OWNER, torchbf.baselines.Adam.name)\n"
        + "print(torchbf.problems.__file__)"
    )
    *summary, owners, location = run(python, "example.py", cwd=project).splitlines()
    assert "more than noise" in "".join(summary)
    assert owners == "the user the user adam"
    assert Path(location).is_relative_to(packages)
    command = environment / "bin" / "torchbf"
    assert "adam on branin" in run(command, "run", "branin", "--method", "adam", cwd=project)


def required(extra, python):
    """What an extra asks for on that version of Python, with the extras that it names."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    for each in map(Requirement, project["optional-dependencies"][extra]):
        if each.marker is None or each.marker.evaluate({"python_version": python}):
            yield each
            for other in each.extras if each.name == "torchbf" else ():
                yield from required(other, python)


def test_development_needs_simoptlib_only_where_it_can_be_installed():
    assert "simoptlib" in {each.name for each in required("dev", "3.13")}
    assert "simoptlib" not in {each.name for each in required("dev", "3.14")}


def test_the_ray_extra_can_reach_a_ray_address():
    assert [each.extras for each in required("ray", "3.11")] == [{"client"}]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_demo_installs_the_library_alone():
    commands = run("make", "--dry-run", "--always-make", "demo", cwd=CHECKOUT).splitlines()
    assert [line.split()[-1] for line in commands if "pip install" in line] == ["."]


def test_importing_torchbf_loads_no_heavy_library(tmp_path):
    code = (
        "import sys, torch; old = set(sys.modules); import torchbf; print(*set(sys.modules) - old)"
    )
    loaded = {
        name.partition(".")[0] for name in run(sys.executable, "-c", code, cwd=tmp_path).split()
    }
    assert "torchbf" in loaded
    assert not loaded & {"botorch", "matplotlib", "pandas", "ray", "scipy", "simopt", "loky"}
