import errno
import json
import os
import stat
from pathlib import Path

import pytest
from helpers import bowl

import torchbf

DATA = Path(__file__).parents[1] / "data"
RESULT = torchbf.Result.load(DATA / "result-v1.json")
COMPARISON = torchbf.Comparison.load(DATA / "comparison-v1.json")
SAVERS = [RESULT.save, RESULT.plot, COMPARISON.save, COMPARISON.to_csv]
every_saver = pytest.mark.parametrize("save", SAVERS, ids=lambda save: save.__qualname__)


@every_saver
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_nothing_is_saved_over_a_checkpoint(tmp_path, save, encoding):
    content = (DATA / "checkpoint-v1.jsonl").read_text().encode(encoding)
    (tmp_path / "run.jsonl").write_bytes(content)
    (tmp_path / "link.svg").symlink_to("run.jsonl")
    with pytest.raises(ValueError, match=r"link\.svg holds a torchbf checkpoint"):
        save(tmp_path / "link.svg")
    assert (tmp_path / "run.jsonl").read_bytes() == content


def test_a_result_replaces_a_result_but_not_a_comparison(tmp_path):
    path = tmp_path / "saved.json"
    torchbf.minimize(bowl(), 40, method="astro-df").save(path)
    path.chmod(0o600)
    RESULT.save(path)
    assert str(torchbf.Result.load(path)) == str(RESULT)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    COMPARISON.save(path := tmp_path / "comparison.json")
    with pytest.raises(ValueError, match="holds a torchbf comparison"):
        RESULT.save(path)


def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="name an ordinary file"):
        RESULT.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@every_saver
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch, save):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "old.svg").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: '.*old\.svg'$") as caught:
        save(path)
    assert caught.value.filename == str(path)
    assert (os.listdir(tmp_path), path.read_text()) == (["old.svg"], "old")


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    result = torchbf.minimize(bowl(), 40, method="astro-df", checkpoint="~/run.jsonl")
    result.save("~/run.json")
    result.plot("~/run")
    assert os.listdir(tmp_path) == ["home"]
    assert (tmp_path / "home" / "run.png").read_bytes().startswith(b"\x89PNG")
    assert len(torchbf.read_checkpoint("~/run.jsonl")) == torchbf.Result.load("~/run.json").n_high


@pytest.mark.parametrize("constant", ["NaN", "Infinity"])
def test_a_number_that_json_lacks_is_refused(tmp_path, constant):
    text = (DATA / "comparison-v1.json").read_text()
    (path := tmp_path / "edited.json").write_text(text.replace("40.0", constant, 1))
    with pytest.raises(ValueError, match=f"it has {constant} where"):
        torchbf.Comparison.load(path)


@pytest.mark.parametrize("key", ["budget", "start"])
def test_a_comparison_without_a_number_in_a_yardstick_is_damaged(key, tmp_path):
    document = json.loads((DATA / "comparison-v1.json").read_text())
    document["yardsticks"][0][key] = None
    (tmp_path / "edited.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="is damaged"):
        torchbf.Comparison.load(tmp_path / "edited.json")
