"""No package uses another's private names, and no modules import each other in a circle."""

import ast
import graphlib
import re

from tests.helpers import ROOT

TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(ROOT.glob("torchlmc/**/*.py"))
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imports(module, tree):
    """The full path of every name that a module takes from the project."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.level or "torchlmc" in node.module):
            base = module[: -node.level] if node.level else ()
            for alias in node.names:
                yield (*base, *(node.module.split(".") if node.module else ()), alias.name)


def private_imports(trees):
    """A private module is open to the package that holds it, with all that lies below that."""
    return [
        (module, path)
        for module, tree in trees.items()
        for path in imports(module, tree)
        for depth, name in enumerate(path)
        if is_private(name) and path[:depth] != module[:-1][:depth]
    ]


def private_reaches(trees):
    """Uses of a private attribute that only another package defines."""
    owners = {}
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(getattr(node, "ctx", None), ast.Store) and isinstance(node, ast.Name):
                owners.setdefault(node.id, set()).add(module[:-1])
            elif isinstance(node, ast.FunctionDef):
                owners.setdefault(node.name, set()).add(module[:-1])
            elif isinstance(node, ast.Attribute) and is_own(node) and type(node.ctx) is ast.Store:
                owners.setdefault(node.attr, set()).add(module[:-1])
    return [
        (module, node.lineno, node.attr)
        for module, tree in trees.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and is_private(node.attr)
        if module[:-1] not in owners.get(node.attr, [module[:-1]])
    ]


def is_own(node):
    return isinstance(node.value, ast.Name) and node.value.id == "self"


def test_no_package_uses_anothers_private_names():
    assert private_imports(TREES) == []
    assert private_reaches(TREES) == []


def test_the_checks_see_a_breach():
    code = "from ..samplers._flat import Flat\nsampler._checked_step()"
    trees = TREES | {("torchlmc", "inference", "new"): ast.parse(code)}
    assert len(private_imports(trees)) == len(private_reaches(trees)) == 1


def test_no_modules_import_each_other_even_for_their_types():
    def source(path):
        found = (m for end in (path, path[:-1]) for m in (end, (*end, "__init__")) if m in TREES)
        return next(found)

    graph = {
        module: {source(path) for path in imports(module, tree)}
        for module, tree in TREES.items()
        if module != ("torchlmc", "__init__")  # it loads `imaging` and `plots` on demand
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def products_of_truth(tree):
    """The lines at which a list, a tuple or a text is multiplied by a condition."""

    def is_sequence(node):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return is_text or isinstance(node, ast.List | ast.ListComp | ast.Tuple | ast.JoinedStr)

    def is_condition(node):
        pattern = r"(not |bool\(|any\(|all\(|isinstance\(|(\w+\.)*_?(is|has)_)"
        return isinstance(node, ast.Compare | ast.BoolOp) or re.match(pattern, ast.unparse(node))

    products = (n for n in ast.walk(tree) if isinstance(n, ast.BinOp) and type(n.op) is ast.Mult)
    pairs = (pair for n in products for pair in ((n.left, n.right), (n.right, n.left)))
    return [one.lineno for one, other in pairs if is_sequence(one) and is_condition(other)]


def test_no_list_or_text_is_multiplied_by_a_truth_value():
    assert products_of_truth(ast.parse("[a] * bool(b)\n(a > b) * 'c'\n[a] * b")) == [1, 2]
    assert {name: lines for name, tree in TREES.items() if (lines := products_of_truth(tree))} == {}
