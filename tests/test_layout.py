import ast
from pathlib import Path

import jaxpl

# A package may import from those before it, and from the helper modules at the top level.
ORDER = ["core", "design", "formula", "pairs", "results", "models", "simulate", "datasets", "io"]


def test_imports_run_one_way():
    root = Path(jaxpl.__file__).parent
    for rank, package in enumerate(ORDER):
        for path in (root / package).glob("*.py"):
            modules = [
                node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
            ]
            assert not {module.split(".")[1] for module in modules if module.startswith("jaxpl.")} & set(
                ORDER[rank + 1 :]
            ), path
            assert path.name == "_formulaic.py" or not any(module.startswith("formulaic") for module in modules), path
