import runpy

import torch
from test_docs import ROOT, run_page

import torchbf

DEMO = runpy.run_path(str(ROOT / "examples" / "demo.py"))


def test_the_readme_example_is_the_demo_and_finds_a_good_plan():
    names = run_page(ROOT / "README.md")
    ours, theirs, result = names["problem"], DEMO["problem"], names["result"]
    x = torch.stack([ours.x0, result.x])
    assert ours.levels == theirs.levels
    assert repr(ours.sample) == repr(theirs.sample)
    weather = torch.randn(2, 1536, generator=torch.Generator(), dtype=torch.float64)
    for level in ours.levels:
        first, second = (each.simulator(level.name)(x, weather) for each in (ours, theirs))
        assert first.equal(second)
    assert result.budget == DEMO["BUDGET"]
    # The start is more than 500 above the best plan.
    assert 0 < DEMO["mean_cost"](result.x) - DEMO["least_cost"]() < 0.1
    measured = torchbf.evaluate(ours, result.x, 4000, seed=0)
    assert abs(measured.mean - DEMO["mean_cost"](result.x)) < 4 * measured.stderr


def test_all_that_is_stated_pays_in_the_demo(tmp_path):
    curves = DEMO["main"](picture=tmp_path / "demo.png").values()
    finals = torch.stack([curve[-1] for curve in curves])
    assert (finals[1:] < finals[:-1] / 1.5).all()
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
