"""Which torchbf made a run, so that two versions of a method are never averaged unannounced."""

import hashlib
import platform
import sys
from functools import cache
from importlib import metadata, util
from pathlib import Path

# The one release that did not record itself in its runs.
UNRECORDED = "0.1.0"


@cache
def current_version() -> str:
    """The release and a digest of its source, as in `0.2.0+5f3a9c1e`.

    The digest tells apart two commits with one release number, and needs nobody to remember it.
    """
    # In a checkout, the last two lie outside the package's folder.
    specs = map(util.find_spec, ["torchbf", "torchbf.baselines", "torchbf.problems"])
    folders = [Path(each) for s in specs if s for each in s.submodule_search_locations or []]
    files = {file for folder in folders for file in folder.rglob("[!.]*.py")}
    source = "".join(sorted(file.read_text(encoding="utf-8") for file in files))
    try:
        release = metadata.version("torchbf")
    except metadata.PackageNotFoundError:
        release = "0"
    return f"{release}+{hashlib.sha256(source.encode()).hexdigest()[:8]}"


def loaded_packages() -> dict[str, str]:
    """The versions of Python and of the installed packages that this process has imported."""
    names = {name.partition(".")[0] for name in list(sys.modules)} - sys.stdlib_module_names
    found = {name: version for name in sorted(names) if (version := _version_of(name))}
    return {"python": platform.python_version()} | found


@cache
def _version_of(name: str) -> str | None:
    if isinstance(own := getattr(sys.modules.get(name), "__dict__", {}).get("__version__"), str):
        return str(own)
    try:
        return metadata.version(name)
    except (metadata.PackageNotFoundError, ValueError):
        return None
