import re
from pathlib import Path

import pytest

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


def test_the_readme_example_finds_good_gains():
    names = run_page(ROOT / "README.md")
    # The continuous-time regulator with these weights has the gains √10 and √(2√10).
    assert names["result"].x.tolist() == pytest.approx([3.16, 2.51], abs=0.8)


@pytest.mark.parametrize(
    "page", [page for page in sorted(ROOT.glob("docs/*.md")) if code_of(page)], ids=lambda p: p.stem
)
def test_the_code_of_each_page_runs(page):
    if "from_simopt" in "".join(code_of(page)):
        pytest.importorskip("simopt")
    assert "torchbf" in run_page(page)
