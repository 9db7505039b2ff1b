"""Running a command over its files."""

import hashlib
import json
import math
import sys
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from .. import io
from .._checks import out_of_memory
from ..io import FileError, Header
from ..solvers.result import ConvergenceWarning, Status
from . import planning
from .cluster import Cluster
from .errors import UsageError
from .planning import Item
from .storage import Entry, Report, fingerprint, remove_drafts, write_atomically
from .tasks import Loaded, Sample, Solved, Task, worst

# A CPU gains nothing from batches that outgrow its cache.
_CPU_BATCH_VALUES, _LARGEST_BATCH = 2**18, 64
# A generous bound on the memory that a solve needs for each value of its data.
_BYTES_PER_VALUE = 1000
# Compiling takes about half a minute for each shape, which a job of this many pixels can repay.
_WORTH_COMPILING = 2**28
# Options that do not change an output.
_INCIDENTAL = (
    "inputs",
    "output",
    "device",
    "batch_size",
    "plot",
    "quiet",
    "max_pixels",
    "max_time",
    "task",
    "compile",
)


@dataclass
class _Open:
    """A file that is being restored."""

    item: Item
    stamp: list[int] | None
    loaded: Loaded
    solved: dict[int, Solved | FileError] = field(default_factory=dict)
    seconds: float = 0.0


class Runner:
    def __init__(self, task: Task, cluster: Cluster) -> None:
        self.task, self.cluster, self.arguments = task, cluster, task.arguments
        out, inputs = self.arguments.output, self.arguments.inputs
        #: Whether -o names the one output file rather than a folder.
        self.single = out.suffix.lower() in io.WRITABLE and not out.is_dir()
        if self.single and (len(inputs) > 1 or Path(inputs[0]).is_dir()):
            raise UsageError(
                f"-o {out} names one file, but there are several inputs. Name a folder."
            )
        if out.suffix.lower() in (".jpg", ".jpeg", ".dcm") and not out.is_dir():
            raise UsageError(
                f"-o {out}: that format is not written. Use one of {' '.join(io.WRITABLE)}."
            )
        self.folder = out.parent if self.single else out
        self.report, self.counts = Report(self.folder, cluster.rank), Counter[str]()
        #: By the values of a sample, the batch size at which memory did not run out.
        self.proven: dict[int, int] = {}
        settings = {
            name: value for name, value in vars(self.arguments).items() if name not in _INCIDENTAL
        }
        for name, source in task.helpers.items():
            with source.path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            settings[name] = f"{digest}:{source.name}" if source.name else digest
        self.settings = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[
            :16
        ]

    def _fitting(self, values: int) -> int:
        """How many samples of this size to solve at once."""
        budget, device = _CPU_BATCH_VALUES, self.task.device
        if device.type == "cuda":
            cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            budget = (torch.cuda.mem_get_info(device)[0] + cached) // _BYTES_PER_VALUE
        size = self.arguments.batch_size or max(1, min(_LARGEST_BATCH, budget // values))
        return min(size, self.proven.get(values, size))

    def _plan(self) -> list[list[Item]]:
        arguments, helpers = self.arguments, list(self.task.helpers.values())
        items, strays = planning.discover(
            arguments.inputs, arguments.output, helpers, arguments.key
        )
        for path in strays:
            self._say(f"{path}: not an image, ignored")
        if not items:
            raise UsageError("The inputs hold no images. See docs/command-line.md for the io.")
        planning.inspect(items, arguments.max_pixels)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            earlier = self.report.merge()
        except OSError as error:
            raise UsageError(
                f"-o {arguments.output} cannot be used as a folder: {error.strerror}."
            ) from error
        planning.assign_outputs(items, self.folder, self.task.suffix, earlier)
        if self.single:
            items[0].output = arguments.output
        planning.protect_inputs(items, helpers)
        planning.mark_done(items, self.folder, self.settings, earlier, arguments.plot)
        remove_drafts([self.folder, *(item.output.parent for item in items if item.header)])
        for item in (item for item in items if item.error):
            self._fail(item, str(item.error))
        self.counts["already done"] = sum(item.done for item in items)

        def size_for(header: Header) -> int:
            return self._fitting(math.prod(header.shape))

        return planning.batches(items, size_for, self.cluster.size)

    def _say(self, message: str) -> None:
        tqdm.write(message, file=sys.stderr)

    def _entry(self, item: Item, status: str, message: str | None) -> Entry:
        blank = dict.fromkeys(("output", "weight", "residual", "tol", "iterations", "time"))
        return {
            "input": item.key,
            "status": status,
            "message": message,
            **blank,
            "rank": self.cluster.rank,
        }

    def _fail(self, item: Item, reason: str) -> None:
        self._say(f"{item.source}: skipped, as {reason}")
        self.counts["failed"] += 1
        self.report.append(self._entry(item, "failed", reason))

    def _solve(self, samples: list[Sample]) -> list[Solved | FileError]:
        """Solve samples of one kind. A batch that fails is halved, until the culprit is alone."""
        size = self._fitting(samples[0].data.numel())
        if len(samples) > size:
            return [
                one
                for k in range(0, len(samples), size)
                for one in self._solve(samples[k : k + size])
            ]
        self.task.begin(samples[0])
        try:
            columns = zip(*((sample.data, *sample.aside) for sample in samples), strict=True)
            data, *aside = (torch.stack(column).to(self.task.device) for column in columns)
            with torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                return list(self.task.solve(data, samples[0].setting, *aside))
        except (RuntimeError, MemoryError, ValueError, TypeError) as error:
            exhausted = out_of_memory(error)
            reason = (
                "it does not fit in memory. Try --device cpu."
                if exhausted
                else f"it cannot be solved: {error}"
            )
        if len(samples) == 1:
            return [FileError(reason)]
        half = len(samples) // 2
        if exhausted:
            self.proven[samples[0].data.numel()] = half
            self._say(f"Out of memory; images of this size now go {half} at a time.")
        return self._solve(samples[:half]) + self._solve(samples[half:])

    def _save(self, file: _Open) -> None:
        item, solved = file.item, []
        for _, outcome in sorted(file.solved.items()):
            if isinstance(outcome, FileError):
                raise outcome
            if outcome.status.failed:
                raise FileError(f"its status is {outcome.status}")
            solved.append(outcome)
        data = io.encode(file.loaded.finish([one.x for one in solved]), item.output.suffix)
        write_atomically(item.output, data)
        if self.arguments.plot:
            from . import plots

            k = len(solved) // 2
            given = file.loaded.samples[k].data.numpy()
            given = (
                np.log(np.abs(given) + 1e-4 * np.abs(given).max() + 1e-30)
                if np.iscomplexobj(given)
                else given
            )
            picture = plots.draw(
                [plots.Row({"input": given, "result": solved[k].x}, solved[k].trace)]
            )
            write_atomically(Path(f"{item.output}{planning.PLOT_SUFFIX}"), picture)
        least = worst(solved)
        advice = None
        if least.status is not Status.CONVERGED:
            advice = "Try a looser --tol, a larger --weight or a longer --max-time."
            self._say(f"{item.source}: written, but not converged ({least.status.value}). {advice}")
        self.counts["not converged" if advice else "restored"] += 1
        self.report.append(
            self._entry(item, least.status.value, advice)
            | {
                "output": item.output.relative_to(self.folder).as_posix(),
                "weight": float(np.median([one.weight for one in solved])),
                "residual": least.residual if math.isfinite(least.residual) else None,
                "tol": max(map(self.task.tolerance, file.loaded.samples)),
                "iterations": max(one.iterations for one in solved),
                "time": round(file.seconds, 3),
                "settings": self.settings,
                "input_stamp": file.stamp,
                "output_bytes": len(data),
            }
        )

    def _restore(self, batch: list[Item]) -> None:
        files, groups = [], defaultdict(list)
        for item in batch:
            try:
                files.append(
                    _Open(item, fingerprint(item.source.path), self.task.load(item.source))
                )
            except (FileError, MemoryError) as error:
                self._fail(item, str(error) or "it does not fit in memory.")
                continue
            for k, sample in enumerate(files[-1].loaded.samples):
                groups[sample.data.shape, sample.data.dtype, sample.setting, sample.coarse].append(
                    (files[-1], k)
                )
        for group in (
            group for group in groups.values() if not all(file.item.done for file, _ in group)
        ):
            start = time.perf_counter()
            outcomes = self._solve([file.loaded.samples[k] for file, k in group])
            for (file, k), outcome in zip(group, outcomes, strict=True):
                file.solved[k] = outcome
                file.seconds += (time.perf_counter() - start) / len(group)
        for file in (file for file in files if not file.item.done):
            try:
                self._save(file)
            except FileError as error:
                self._fail(file.item, str(error))
            except (OSError, ValueError) as error:
                self._fail(file.item, f"{file.item.output} cannot be written: {error}")

    def run(self) -> int:
        """Restore everything that is left, and return the exit code."""
        plan: list[list[Item]] | UsageError = []
        if self.cluster.rank == 0:
            try:
                plan = self._plan()
            except UsageError as error:
                plan = error
        plan = self.cluster.gather(plan)[0]
        if isinstance(plan, UsageError):
            raise plan
        share = plan[self.cluster.rank :: self.cluster.size]
        left = [sum(not item.done for item in batch) for batch in share]
        pixels = sum(item.header.pixels for batch in share for item in batch if item.header)
        long = self.task.device.type == "cuda" and pixels >= _WORTH_COMPILING
        self.task.compile = long if self.arguments.compile is None else self.arguments.compile
        with tqdm(
            total=sum(left), unit="file", disable=self.arguments.quiet, position=self.cluster.rank
        ) as bar:
            for batch, count in zip(share, left, strict=True):
                self._restore(batch)
                bar.update(count)
        counts = sum(self.cluster.gather(self.counts), Counter[str]())
        if self.cluster.rank == 0:
            self.report.merge()
            print(
                ", ".join(f"{count} {what}" for what, count in counts.items())
                + f". Report: {self.report.main}"
            )
        # No process leaves before the report is whole: a failing one makes torchrun end the rest.
        self.cluster.gather(None)
        return 1 if counts["failed"] or counts["not converged"] else 0
