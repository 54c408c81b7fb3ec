"""The project's shape: which way imports point, and that its lists of packages and names agree."""

import ast
import doctest
import graphlib
import json
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from scipy import stats

import qlib

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = [
    *PROJECT["dependencies"],
    *(r for e in PROJECT["optional-dependencies"].values() for r in e),
]
TOPICS = {"batch", "productform", "blocking", "modulated", "gated", "forkjoin"}
LAYERS = [
    {"errors", "lazy"},
    {"moved"},
    {"validation", "frozen"},
    {"numerics", "simulation"},
    {"laws"},
    {"classic"},
    TOPICS,
    {"presentation"},
    {"commands"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
OWNERS = {
    **dict.fromkeys(["matplotlib", "plotly", "IPython"], "presentation"),
    **dict.fromkeys(["papermill", "jupyter_book", "nbformat", "yaml"], "commands"),
}


def imports(path):
    """Yield each imported module, and whether it waits until a function is called."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    deferred = {node for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, node in deferred) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ((f"{node.module}.{alias.name}", node in deferred) for alias in node.names)


@pytest.mark.parametrize("layer", sorted(HEIGHT))
def test_imports_point_one_way(layer):
    paths = [*ROOT.glob(f"qlib/{layer}.py"), *ROOT.glob(f"qlib/{layer}/**/*.py")]
    assert paths
    for path in paths:
        for module, deferred in imports(path):
            top, _, part = module.partition(".")
            part = part.partition(".")[0]
            assert OWNERS.get(top, layer) == layer, f"{path} imports {module}"
            # Methods such as `plot` reach up to the drawing code, but only when they are called.
            if top == "qlib" and part != layer and not (part == "presentation" and deferred):
                assert HEIGHT[part] < HEIGHT[layer], f"{path} imports {module}"


def test_every_module_is_in_a_layer():
    assert {path.stem for path in (ROOT / "qlib").glob("[a-z]*")} - {"py"} == set(HEIGHT)


def test_no_modules_import_each_other_in_a_circle():
    """An import inside a function counts too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("qlib/**/*.py")
    }
    needs = {}
    for name, path in paths.items():
        found = {m if m in paths else m.rpartition(".")[0] for m, _ in imports(path)}
        needs[name] = found & paths.keys()
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("qlib.classic.mg1_times") < order.index("qlib.forkjoin")


@pytest.mark.parametrize("role", ["published", "referee", "simulator"])
@pytest.mark.parametrize("topic", sorted(TOPICS))
def test_every_topic_has_the_three_roles(topic, role):
    folder = ROOT / "qlib" / topic
    assert (folder / f"{role}.py").is_file() != (folder / role / "__init__.py").is_file()


def loaded_by(code):
    script = f"import json, sys; {code}; print(json.dumps(list(sys.modules)))"
    return set(json.loads(subprocess.check_output([sys.executable, "-c", script], text=True)))


def test_qlib_loads_only_what_is_used():
    assert not {"numpy", "scipy"} & loaded_by("import qlib.commands.main")
    topics = {f"qlib.{topic}" for topic in TOPICS}
    assert not {"scipy.stats", *topics} & loaded_by("from qlib import MM1, MMC, MAPPH1")
    assert topics & loaded_by("from qlib import BatchQueue") == {"qlib.batch"}
    everything = loaded_by("from qlib import *")
    assert topics <= everything
    assert not {"sympy", "mpmath", "qlib.presentation", *OWNERS} & everything


@pytest.mark.parametrize("package", [qlib, qlib.classic], ids=lambda package: package.__name__)
def test_editors_see_the_names_that_load_lazily(package):
    declared = {name.rpartition(".")[2]: name for name, _ in imports(Path(package.__file__))}
    assert set(declared) - {"TYPE_CHECKING", "offer", "moved"} == set(package.__all__)
    assert set(package.__all__) <= set(dir(package))
    for name in package.__all__:
        assert getattr(package, name) is pkgutil.resolve_name(declared[name])
    assert not hasattr(package, "MM2")


@pytest.mark.parametrize("name", qlib.__all__)
def test_a_sojourn_time_is_also_a_response_time(name):
    model = getattr(qlib, name)
    for synonym in "sojourn_time", "path_time":
        assert not hasattr(model, synonym) or model.response_time is getattr(model, synonym)


def test_the_api_reference_has_every_public_name():
    text = (ROOT / "book/reference/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\.\. auto\w+:: qlib\.(\w+)$", text, re.M)) == set(qlib.__all__)


def test_the_conda_environment_is_in_step():
    *packages, from_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert set(PROJECT["dependencies"]) <= set(packages)
    assert set(packages) - set(REQUIRED) == {"python" + PROJECT["requires-python"], "pip"}
    assert from_pip == {"pip": ["-e .[book,dev]"]}


def test_the_lock_meets_every_requirement_and_names_no_address():
    text = (ROOT / "constraints.txt").read_text()
    assert "://" not in text
    pins = re.findall(r"^([\w.-]+)==(\S+)", text, re.M)
    for requirement in map(Requirement, REQUIRED):
        versions = [v for name, v in pins if name == canonicalize_name(requirement.name)]
        assert versions and all(v in requirement.specifier for v in versions), requirement


@pytest.mark.parametrize("page", ["README.md", "book/guide/first-steps.md", "book/guide/names.md"])
def test_the_examples_in_the_manual_run(page):
    text = (ROOT / page).read_text(encoding="utf-8").replace("```", "")
    example = doctest.DocTestParser().get_doctest(text, {}, page, page, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert tried and not failed


@pytest.mark.parametrize(
    "call",
    re.findall(r"^\|[^|]*\| `([^`]*)` \|", (ROOT / "book/guide/names.md").read_text("utf-8"), re.M),
)
def test_each_textbook_name_leads_to_a_call_that_works(call):
    answer = eval(call, {"stats": stats} | {name: getattr(qlib, name) for name in qlib.__all__})
    if hasattr(answer, "waiting_time"):
        wait, length = answer.waiting_time(), answer.queue_length()
        assert 0 < wait.mean() < answer.response_time().mean() and length.mean() > 0
    else:
        assert 0 < (answer if isinstance(answer, float) else answer.sf(1)) < 1
