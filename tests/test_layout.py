"""Imports point one way, and only the names that are meant to be are public."""

import ast
import graphlib
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import lmmcore as lmm

PACKAGE, CPP = Path(lmm.__file__).parent, Path(__file__).parents[1] / "cpp"

# From the bottom up. A part may import those of earlier layers only.
PYTHON_LAYERS = [
    "_wording",
    "_errors _summary_layout",
    "_common",
    "core _labels datasets _options",
    "_formula _by_label",
    "_model_data _ancestry",
    "_results _large _kinship _pedigree",
    "_inference _start _summary_residuals",
    "_intervals _summary _compare _planning",
    "_table_column _saved",
    "_fit",
    "_model _comparison _lasso efficiency small_area",
    "plot",
]
# Within `_formula`. Its other modules stand above these.
FORMULA_LAYERS = ["text", "tables", "variables", "matrices"]
CPP_LAYERS = [
    "kernels lmmcore",
    "linalg",
    "design lasso pedigree prediction",
    "covariance",
    "engine",
    "optimize",
    "fit",
    "inference",
    "batch",
    "bindings interface",
]

PUBLIC = {
    "lmmcore": "AliasedColumnWarning Bootstrap Control ConvergenceWarning DataWarning Fit FormulaWarning "
    "Kinship Lasso LassoPath LmmError LmmWarning MarginalMeans Model Pedigree Precision ResidualStructure "
    "SingularFitWarning TableColumn UnidentifiedWarning __version__ compare core datasets efficiency fit "
    "kinship lasso lasso_path load pedigree plot small_area",
    "lmmcore.core": "Columns CompressedRows Compression ContrastTests Control Design Diagnostics Draws "
    "Entries FTests Grouping Indicators KnownCovariance LassoSolver ManyFits Parameter "
    "PivotedCholesky Prediction Profiles Replicates Residual ResidualEstimate Scan Shard ShardPool "
    "ShardedDesign Solution StandardErrors Term Tester compress_rows copy_columns inbreeding kernel "
    "pivoted_cholesky require_room restore",
    "lmmcore.datasets": "describe load names",
    "lmmcore.efficiency": "estimates risk simulate",
    "lmmcore.plot": "acf caterpillar lasso_path marginal_means p_values profile qq residuals scale_location "
    "trajectories",
    "lmmcore.small_area": "Eblup eblup",
}


def heights(layers):
    return {part: height for height, layer in enumerate(layers) for part in layer.split()}


def trees():
    return {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def imports():
    """By module, the package's modules that it imports anywhere: in functions and for type checkers too."""
    paths = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    known = {*paths, ("core", "_native")}
    graph = {}
    for module, path in paths.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
                for name in node.names:
                    targets = (*base, name.name), (*base, name.name, "__init__"), base, (*base, "__init__")
                    graph[module].add(next(target for target in targets if target in known))
    return graph


def test_no_module_imports_itself_by_any_route():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph)


def test_python_imports_point_down():
    height = heights([*PYTHON_LAYERS, "__init__", "__main__"])
    pairs = {(module[0], target[0]) for module, targets in imports().items() for target in targets}
    assert [(a, b) for a, b in pairs if a != b and height[a] <= height[b]] == []


def test_imports_within_the_formula_package_point_down():
    height = heights(FORMULA_LAYERS)
    assert {path.parent.name for path in PACKAGE.glob("_formula/*/__init__.py")} == set(height)
    pairs = {
        (module[1], target[1])
        for module, targets in imports().items()
        for target in targets
        if module[0] == target[0] == "_formula" and module[1] in height
    }
    assert [(a, b) for a, b in pairs if height[a] < height.get(b, len(height))] == []


def test_only_the_core_imports_the_extension():
    assert {module[0] for module, targets in imports().items() if ("core", "_native") in targets} == {"core"}


def test_the_layers_above_the_core_use_only_its_public_names():
    """So a library that builds on `lmmcore.core` can do all that lmmcore does."""
    private = []
    for path, tree in trees().items():
        for node in ast.walk(tree) if path.parts[0] != "core" else ():
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', None) or ''}.{name.name}" for name in node.names]
                inside = [name.split(".core.", 1)[1] for name in map(".".__add__, names) if ".core." in name]
                private += [(str(path), name) for name in inside if name not in lmm.core.__all__]
    assert private == []


def foreign_private_attributes(tree):
    """Each `other._name`, whether it is read or written."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Attribute):
            continue
        owner, name = node.value, node.attr
        is_of_a_named_tuple = name in ("_replace", "_asdict", "_fields")
        is_private = name.startswith("_") and not name.endswith("__") and not is_of_a_named_tuple
        if is_private and ast.unparse(owner) not in ("self", "cls"):
            yield f"{ast.unparse(owner)}.{name}"


def test_nothing_touches_the_private_attributes_of_another_object():
    sample = ast.parse("self._a, self._a._b, fit._c, fit.__doc__, row._replace; fit._d = 0")
    assert sorted(foreign_private_attributes(sample)) == ["fit._c", "fit._d", "self._a._b"]
    assert [
        (str(path), use) for path, tree in trees().items() for use in foreign_private_attributes(tree)
    ] == []


def test_no_module_imports_the_private_names_of_another():
    modules = {path.stem for path in PACKAGE.rglob("*")} | {"__version__"}
    imported = [
        (str(path), name.name)
        for path, tree in trees().items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module != "_native"
        for name in node.names
    ]
    assert [(path, name) for path, name in imported if name.startswith("_") and name not in modules] == []


def test_formulaic_is_for_the_tests_alone():
    imported = re.compile(r"^\s*(from|import) formulaic", re.MULTILINE)
    assert [path for path in PACKAGE.rglob("*.py") if imported.search(path.read_text("utf-8"))] == []


def test_cpp_includes_point_down():
    height, sources = (
        heights(CPP_LAYERS),
        {path: path.read_text("utf-8") for path in CPP.rglob("*.*")},
    )
    pairs = {
        (path.relative_to(CPP).parts[0].replace("include", "lmmcore"), folder)
        for path, text in sources.items()
        for folder in re.findall(r'#include "(\w+)/', text)
    }
    assert [(a, b) for a, b in pairs if a != b and height[a] <= height[b]] == []
    assert {path.parent.name for path, text in sources.items() if "<pybind11/" in text} == {"bindings"}


def test_the_installed_headers_stand_alone_and_have_the_packages_version():
    text = "".join(path.read_text("utf-8") for path in (CPP / "include" / "lmmcore").iterdir())
    assert "Eigen" not in text
    assert f'#define LMMCORE_VERSION "{lmm.__version__}"' in text


def test_the_public_modules():
    names = [module.name for module in pkgutil.walk_packages(lmm.__path__, "lmmcore.")]
    assert {"lmmcore", *(name for name in names if "._" not in name)} == set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == PUBLIC[name].split()
    visible = {each for each in dir(module) if not each.startswith("_")} - {"annotations"}
    assert visible == set(module.__all__) - {"__version__"}
