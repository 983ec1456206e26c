"""Static checks of the package's layering, imports and conventions."""

import ast
import re
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "hitspark").rglob("*.py"))
LAYERS = [
    {"__init__", "__main__"},
    {"cli", "ml"},
    {"api"},
    {"plotting"},
    {"algorithms"},
    {"engine"},
    {"graph"},
    {"store"},
    {"io"},
    {"ids"},
    {"runners", "kernels"},
    {"filesystem"},
    {"limits", "compile_notice"},
    {"errors", "logs", "defaults", "optional_types", "lazy", "identity_cache", "calls"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


@cache
def parse_file(file):
    return ast.parse(file.read_text())


@cache
def list_imports(file):
    return list(_iter_imports(file))


def _iter_imports(file):
    for node in ast.walk(parse_file(file)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_follow_layer_order():
    violations = []
    for file in SOURCES:
        layer = file.relative_to(ROOT / "hitspark").parts[0].removesuffix(".py")
        imported_layers = {
            name.split(".")[1] for name in list_imports(file) if name.startswith("hitspark.")
        }
        violations += [
            (file, imported)
            for imported in imported_layers - {layer, "__version__"}
            if DEPTH[imported] <= DEPTH[layer]
        ]
    assert violations == []


def test_no_package_has_an_import_cycle():
    modules = {file: file.relative_to(ROOT).with_suffix("").parts for file in SOURCES}
    dependencies = defaultdict(set)
    for file, importer in modules.items():
        for name in list_imports(file):
            pairs = enumerate(zip(importer, imported := tuple(name.split(".")), strict=False))
            depth = next((depth for depth, (a, b) in pairs if a != b), 0)
            if depth > 1 and importer[depth] != "__init__":  # LAYERS covers the top level
                dependencies[importer[: depth + 1]].add(imported[: depth + 1])
    assert ("hitspark", "algorithms", "evaluation") in dependencies[
        "hitspark", "algorithms", "recommender"
    ]
    TopologicalSorter(dependencies).prepare()  # raises CycleError, which lists the cycle


def test_only_runners_use_spark_internals():
    forbidden = re.compile(r"spark_?context|\brdd\b|accumulator|TaskContext|py4j", re.IGNORECASE)
    packages = {file.parent.name for file in SOURCES if forbidden.search(file.read_text())}
    assert packages == {"runners"}


def test_only_spark_runners_import_pyspark_at_module_level():
    def has_pyspark_import(file):
        import_nodes = [node for node in parse_file(file).body if isinstance(node, ast.ImportFrom)]
        return any(node.module.startswith("pyspark") for node in import_nodes)

    modules = {
        file.stem for file in SOURCES if has_pyspark_import(file) and file.parent.name != "ml"
    }
    assert modules == {"connect", "placement", "rdds", "spark", "jvm_shuffle"}


def test_only_cli_hardcodes_flags_in_messages():
    def list_string_literals(file):
        tree = parse_file(file)
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        constants = (node for node in ast.walk(tree) if isinstance(node, ast.Constant))
        return [str(node.value) for node in constants if id(node) not in docstrings]

    flags = {
        flag
        for file in SOURCES
        if file.parent.name != "cli" and file.name != "site_settings.py"  # it parses Spark's flags
        for message in list_string_literals(file)
        for flag in re.findall(r"--[a-z][a-z-]*", message)
    }
    assert flags == {"--no-", "--py-files"}  # in errors.format_option, and spark-submit's own


def test_every_warning_has_a_code():
    direct_logging = re.compile(r"log\.(warning|log|error)\b|warnings\.warn\(")
    assert [file.name for file in SOURCES if direct_logging.search(file.read_text())] == ["logs.py"]


def test_every_class_has_a_docstring():
    nodes = (node for file in SOURCES for node in ast.walk(parse_file(file)))
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    assert [
        node.name
        for node in classes
        if not (ast.get_docstring(node) or "").partition("\n\n")[0].endswith(".")
    ] == []


def test_every_kernel_has_a_docstring():
    def is_kernel(node):
        return any(
            "compile_kernel" in ast.unparse(decorator)
            for decorator in getattr(node, "decorator_list", ())
        )

    kernels = [node for file in SOURCES for node in parse_file(file).body if is_kernel(node)]
    assert len(kernels) > 50
    assert [kernel.name for kernel in kernels if not ast.get_docstring(kernel)] == []
