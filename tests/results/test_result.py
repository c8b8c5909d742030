import json
import math
import os
from pathlib import Path

import pytest
from helpers import bowl, path_of, upgraded

import torchbf
from torchbf.results.wording import with_error

SAMPLE = Path(__file__).parents[1] / "data" / "result-v1.json"


@pytest.fixture(scope="module")
def result():
    return torchbf.minimize(bowl(name="$bowl_$"), 200, method="astro-bfdf", seed=0)


def test_a_saved_result_loads_whole(result, tmp_path):
    result.save(tmp_path / "new" / "run.json")
    loaded = torchbf.Result.load(tmp_path / "new" / "run.json")
    assert (str(loaded), path_of(loaded)) == (str(result), path_of(result))
    assert loaded.to_dataframe().equals(result.to_dataframe())


def test_the_sample_of_version_1_opens_whole(tmp_path):
    torchbf.Result.load(SAMPLE).save(tmp_path / "again.json")
    expected = json.loads(SAMPLE.read_text()) | {"failures": {}, "failure_rate": None}
    expected |= {"params": {"x[0]": expected["x"][0]}, "constraints": [], "constraint_stderrs": []}
    expected |= {"feasibility": None, "start_feasibility": None}
    assert json.loads((tmp_path / "again.json").read_text()) == upgraded(expected)


def test_the_sample_of_version_2_opens_whole(tmp_path):
    loaded = torchbf.Result.load(sample := SAMPLE.with_name("result-v2.json"))
    assert sum(loaded.failures.values()) == loaded.n_failed > 0
    assert 0 < loaded.failure_rate < 1
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == upgraded(
        json.loads(sample.read_text())
    )


def test_the_sample_of_version_3_opens_whole(tmp_path):
    loaded = torchbf.Result.load(sample := SAMPLE.with_name("result-v3.json"))
    assert (loaded.replications["low[0]"], loaded.n_gradient) == (loaded.n_low, 60)
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == upgraded(
        json.loads(sample.read_text())
    )


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("disk full")

    (path := tmp_path / "run.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="disk full"):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not JSON"),
        ("[1]", "not a torchbf result"),
        ('{"format": "torchbf-result", "version": 99}', "upgrade torchbf"),
        ('{"format": "torchbf-result", "version": "1"}', "damaged .its version is '1'"),
        ('{"format": "torchbf-result"}', "damaged .its version is None"),
        ('{"format": "torchbf-result", "version": 1}', "damaged"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        torchbf.Result.load(tmp_path / "bad.json")


def test_the_dataframe_has_a_row_for_each_record(result):
    frame = result.to_dataframe()
    assert frame["x[1]"].tolist() == [float(record.x[1]) for record in result.history]
    assert {"cost", "fun", "radius", "low_radius", "correlation", "step"} <= set(frame)


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [
        (417.26, 16.3, "417 ± 16"),
        (1e9 + 0.25, 0.11, "1000000000.25 ± 0.11"),
        (1680.8, 130, "1681 ± 130"),
        (2.5, 0, "2.5 ± 0"),
        (0.6499999876005729, 2.2e-16, "0.6499999876 ± 0"),
        (2.5, math.nan, "2.5"),
        (math.nan, math.nan, "not estimated"),
    ],
)
def test_a_mean_shows_the_digits_that_its_error_allows(mean, stderr, text):
    assert with_error(mean, stderr) == text
