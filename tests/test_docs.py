import re
from pathlib import Path

import pytest
import torch

import torchbf
from torchbf.solvers.registry import METHODS, resolve_method

ROOT = Path(__file__).parent.parent


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_page(page):
    names = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), names)
    return names


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in sorted(ROOT.glob("docs/*.md")) if code_of(page)], ids=lambda p: p.stem
)
def test_the_code_of_each_page_runs(page):
    if "from_simopt" in "".join(code_of(page)):
        pytest.importorskip("simopt")
    assert "torchbf" in run_page(page)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


# mkdocs checks the links of the pages under docs/ alone.
@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_the_links_of_each_top_level_page_lead_somewhere(name):
    text = (ROOT / name).read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text)
    assert links
    for path, anchor in links:
        target = ROOT / (path or name)
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


def test_the_changelog_and_the_citation_name_this_version():
    assert f"\n## {torchbf.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert f"\nversion: {torchbf.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def table_of_methods():
    text = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w-]+)` \| (any|[\d,]+)[^|]*\|([^|]*)\|[^|]*\|$", text, re.M)
    return {name: (most, set(re.findall(r"`(\w+)`", features))) for name, most, features in rows}


@pytest.mark.parametrize("name", [name for name in METHODS if name != "auto"])
def test_the_table_of_methods_has_the_codes_own_limits(name):
    most, features = table_of_methods()[name]
    assert features == resolve_method(name).handles

    def start(variables):
        problem = torchbf.Problem(x0=torch.zeros(variables), lower=-1, upper=1, low_cost=0.1)
        torchbf.Optimizer(problem, 10**6, method=name, seed=0).stop()

    if most == "any":
        start(5001)
    else:
        with pytest.raises(ValueError, match=f"({most}|{most.replace(',', '')}) free variables"):
            start(int(most.replace(",", "")) + 1)
