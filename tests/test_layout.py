"""The floors of docs/architecture.md."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import jaxpl
from jaxpl.storage._migration import MOVED_MODULES, RETIRED_MODULES

ROOT = Path(jaxpl.__file__).parent
# A package may import from those before it, and from the helper modules at the top level.
FLOORS = [
    "storage",
    "runtime",
    "families",
    "search",
    "integrals",
    "expressions",
    "design",
    "formula",
    "pairs",
    "models",
]
FLOORS += ["sums", "comparators", "core", "checks", "estimators", "inference", "documents", "reports", "api"]
FLOORS += ["io", "surveys", "simulate", "datasets", "cli"]
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def package(module):
    return next((part for part in module.split(".")[1:2] if part in FLOORS), None)


def height(module):
    """The helper modules at the top level may be stored, and know nothing else."""
    return FLOORS.index(package(module) or "storage")


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_down_the_floors():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(FLOORS)
    entrances = {"jaxpl.__init__", "jaxpl.__main__", "jaxpl.storage._unnumbered"}
    upward = [
        (module, other)
        for module in TREES.keys() - entrances
        for other in imports(module)
        if other.startswith("jaxpl.") and height(other) > height(module)
    ]
    assert upward == []


def test_no_import_cycle():
    graph = {module: set(imports(module)) & TREES.keys() for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def private_names(tree, own):
    """The private attributes that a module defines, or with `own=False` those that it reads off other objects."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and (getattr(node.value, "id", "") in ("self", "cls")) == own:
            yield node.attr
        elif own and isinstance(node, ast.FunctionDef | ast.Name):
            yield getattr(node, "name", None) or node.id


def test_no_package_reaches_into_anothers_private_fields():
    pythons_own = {"_replace", "_asdict", "_fields", "_getframe", "_tc", "_tbl"}  # The last two are python-docx's.
    for floor in FLOORS:
        # The converter of old pickles reads the fields of classes that are gone.
        trees = [tree for module, tree in TREES.items() if package(module) == floor and "_unnumbered" not in module]
        read, defined = ({name for tree in trees for name in private_names(tree, own)} for own in (False, True))
        assert {name for name in read - defined - pythons_own if re.match("_[a-z]", name)} == set(), floor


def test_no_two_classes_have_one_name():
    names = [node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1 and not name.startswith("_")} == set()


def test_one_module_uses_formulaic():
    assert [module for module in TREES if any(name.startswith("formulaic") for name in imports(module))] == [
        "jaxpl.formula._contrasts"
    ]


def test_the_module_names_in_old_pickles_stay_unused():
    assert not {*RETIRED_MODULES, *MOVED_MODULES} & TREES.keys()


def test_importing_loads_the_same_whatever_came_before():
    script = "import sys{}, jaxpl; print(sorted(name for name in sys.modules if name.startswith('jaxpl')))"
    first, second = (subprocess.check_output([sys.executable, "-c", script.format(before)]) for before in ("", ", jax"))
    assert first == second


def in_a_new_process(script):
    return subprocess.check_output([sys.executable, "-c", script], text=True).split()


def test_only_extras_and_the_front_doors_are_imported_inside_functions():
    front_doors = {"jaxpl.cli._main"}
    functions = [
        node
        for module in TREES.keys() - front_doors
        for node in ast.walk(TREES[module])
        if isinstance(node, ast.FunctionDef)
    ]
    inside = [
        node for function in functions for node in ast.walk(function) if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    libraries = {getattr(node, "module", node.names[0].name).split(".")[0] for node in inside}
    assert libraries == {"docx", "matplotlib", "openpyxl", "pyarrow"}


@pytest.mark.slow
def test_no_module_makes_a_jax_array_as_it_loads():
    """A module may load during a trace or in double precision, and such an array would keep either."""
    modules = sorted(module.removesuffix(".__init__") for module in TREES.keys() - {"jaxpl.__main__"})
    assert in_a_new_process(f"import jax, {', '.join(modules)}; print(len(jax.live_arrays()))") == ["0"]


@pytest.mark.slow
def test_every_stored_record_is_known_to_a_process_that_only_unpickles():
    calls = (node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.Call))
    tags = {call.args[0].value for call in calls if getattr(call.func, "id", "") == "stored"}
    known = in_a_new_process(
        "import jaxpl; jaxpl._restore(2, 'gaussian', {});"
        "print(*(t.replace(' ', '-') for t in jaxpl.storage._records._KINDS))"
    )
    assert {tag.replace("-", " ") for tag in known} == tags and "fit" in tags


def test_public_signatures_resolve():
    for kind in (jaxpl.Fit, jaxpl.SurveyDesign):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            assert name.startswith("_") or "return" in typing.get_type_hints(method)
