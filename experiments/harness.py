"""What the studies share: flags, resumable blocks of replicates, and where results go."""

import argparse
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from tqdm import tqdm

matplotlib.use("agg")

HERE = Path(__file__).parent


class Study:
    """`--quick` runs a few replicates to show that the study works, and keeps them out of the repository."""

    def __init__(
        self, name: str, description: str, replicates: int, quick_replicates: int = 3, **own_flags: str
    ) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small run into a temporary folder")
        parser.add_argument("--replicates", type=int, help=f"default {replicates}")
        parser.add_argument("--fresh", action="store_true", help="discard the checkpoints of earlier runs")
        parser.add_argument("--output", type=Path, help="folder for tables, figures and checkpoints")
        for flag, text in own_flags.items():
            parser.add_argument(f"--{flag}", help=text)
        self.flags = flags = parser.parse_args()
        self.name, self.quick = name, flags.quick
        self.replicates = flags.replicates or (quick_replicates if flags.quick else replicates)
        folder = flags.output or (Path(tempfile.mkdtemp(prefix="jaxpl-")) if flags.quick else None)
        self._tables, self._figures = folder or HERE / "results", folder or HERE.parent / "docs" / "figures"
        self._checkpoints = (folder or HERE) / "checkpoints" / name
        if flags.fresh:
            shutil.rmtree(self._checkpoints, ignore_errors=True)
        self._checkpoints.mkdir(parents=True, exist_ok=True)

    def once(self, label: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Compute a table, or take it from an interrupted run."""
        path = self._checkpoints / f"{label}.csv"
        if not path.exists():
            compute().to_csv(draft := path.with_suffix(".tmp"), index=False)
            draft.replace(path)
        return pd.read_csv(path, float_precision="round_trip")

    def each(self, settings: Iterable, compute: Callable[[Any, range], pd.DataFrame]) -> pd.DataFrame:
        """`compute(setting, the samples' numbers)` for each setting, one below the other."""
        numbers = range(self.replicates)
        tables = [
            self.once(f"{compute.__name__}-{own}-{len(numbers)}", functools.partial(compute, own, numbers))
            for own in settings
        ]
        return pd.concat(tables, ignore_index=True)

    def in_blocks(self, label: str, compute: Callable[[range], pd.DataFrame], size: int = 100) -> pd.DataFrame:
        """Run all replicates. `compute` must seed each from its number, so that blocks do not matter."""
        blocks = [range(start, min(start + size, self.replicates)) for start in range(0, self.replicates, size)]
        return pd.concat(
            [
                self.once(f"{label}-{b.start}-{b.stop}", lambda b=b: compute(b))
                for b in tqdm(blocks, label, disable=None)
            ],
            ignore_index=True,
        )

    def save(self, table: pd.DataFrame, suffix: str = "", show: bool = True) -> None:
        path = self._tables / f"{self.name}{suffix}.csv"
        table.to_csv(path, index=False, float_format="%.5g")
        if show:
            print(table.to_string(index=False, float_format="{:.3f}".format))
        print(f"Wrote {path}")

    def save_figure(self, figure, suffix: str = "") -> None:
        figure.savefig(path := self._figures / f"{self.name}{suffix}.png", dpi=110)
        print(f"Wrote {path}")


def in_a_new_process(module_and_arguments: list, source: Path, cache: str | None = None) -> dict:
    """What a module prints as JSON. `source` is the folder that holds the package. By default nothing is cached."""
    with tempfile.TemporaryDirectory() as empty:
        settings = {"PYTHONPATH": os.pathsep.join([str(source), str(HERE.parent)]), "XDG_CACHE_HOME": cache or empty}
        inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-P", "-m", *map(str, module_and_arguments)]
        return json.loads(subprocess.check_output(command, env=inherited | settings))


def package_at(commit: str, folder: str) -> Path:
    """Unpack an earlier version into a folder."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxpl"], cwd=HERE.parent)
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    return Path(folder)


def bias_and_coverage(measures: pd.DataFrame, estimator: str | None = None, **setting) -> pd.DataFrame:
    """What `simulate.study` gave, in the columns of the manual. `estimator` names a column for the estimators."""
    table = measures.reset_index()
    labels = setting | ({} if estimator is None else {estimator: table["estimator"]})
    figures = {
        "bias_in_se": table["bias"] / table["spread"],
        "se_ratio": table["mean_se"] / table["spread"],
        "coverage": 100 * table["coverage"],
        "replicates": table["n_fits"] + table["n_failed"],
        "failed": table["n_failed"],
    }
    return pd.DataFrame(labels | dict(table[["parameter", "truth", "mean", "spread"]].items()) | figures)
