import runpy
import statistics

import torch
from test_docs import ROOT, run_page

import torchbf

DEMO = runpy.run_path(str(ROOT / "examples" / "demo.py"))


def test_the_readme_example_is_the_demo_and_finds_a_good_plan():
    names = run_page(ROOT / "README.md")
    ours, theirs, result = names["problem"], DEMO["problem"], names["result"]
    x = torch.stack([ours.x0, result.x])
    for fidelity in ("high", "low"):
        first, second = (
            getattr(each, fidelity)(x, each.sample(2, torch.Generator().manual_seed(0)))
            for each in (ours, theirs)
        )
        assert first.equal(second)
    assert (ours.low_cost, result.budget) == (theirs.low_cost, DEMO["BUDGET"])
    # The start is more than 500 above the best plan.
    assert 0 < DEMO["make_judge"]()(result.x) < 2
    assert torchbf.check(ours, seed=0).findings["low fidelity"].verdict == "helpful"


def test_the_low_fidelity_pays_in_the_demo(tmp_path):
    with_low, without = DEMO["main"](runs=3, picture=tmp_path / "demo.png").values()
    assert statistics.geometric_mean(with_low) < statistics.geometric_mean(without) / 1.5
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
