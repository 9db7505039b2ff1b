"""What commit e16f63e stored, by make.py, still opens and gives the same results."""

import json
import pickle
from pathlib import Path

import pytest
import torch

from tests.cli.support import report, run
from tests.released import make
from tests.support import relative

FOLDER = Path(__file__).parent / "e16f63e"
STORED = torch.load(FOLDER / "layers.pt", weights_only=False)


@pytest.mark.parametrize("name", STORED)
def test_layers(name):
    stored, fresh = STORED[name], make.layers(0.7)[name][0]
    assert relative(fresh(stored["b"]), stored["x"]) > 1e-3
    fresh.load_state_dict(stored["state"])
    for layer in (fresh, pickle.loads(stored["pickle"])):
        assert relative(layer(stored["b"]), stored["x"]) < 1e-6


@pytest.mark.parametrize(("line", "command"), list(enumerate(make.COMMANDS)))
def test_a_report_is_resumed_and_kept_whole(tmp_path, monkeypatch, capsys, line, command):
    monkeypatch.chdir(tmp_path)
    make.write_inputs()
    text = (FOLDER / "reports.jsonl").read_text().splitlines()[line]
    entry = json.loads(text.replace("FOLDER", tmp_path.resolve().as_posix()))
    (out := tmp_path / command).mkdir()
    (out / "alpdsn-report.jsonl").write_text(json.dumps(entry) + "\n")
    (out / entry["output"]).write_bytes(bytes(entry["output_bytes"]))
    assert run(command, *make.COMMANDS[command], "-o", out) == 0
    assert "1 already done" in capsys.readouterr().out and report(out) == [entry]
