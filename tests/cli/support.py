import json

import numpy as np

from torch_alpdsn.cli.main import main


def run(*words):
    return main([*map(str, words), "--quiet"])


def report(folder):
    entries = [
        json.loads(line) for line in (folder / "alpdsn-report.jsonl").read_text().splitlines()
    ]
    assert all(entry["version"] == 1 for entry in entries)
    return entries


def pixels(*shape, dtype=np.uint8, seed=0):
    """A noisy step, over most of the dtype's range."""
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1000
    clean = np.full(shape, 0.25)
    clean[: shape[0] // 2] = 0.75
    return (top * (clean + 0.03 * np.random.default_rng(seed).standard_normal(shape))).astype(dtype)
