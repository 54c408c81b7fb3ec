import re
from pathlib import Path

import yaml

from qlib.commands.new import without_solutions
from tests.commands.support import ROOT


def test_the_copy_is_the_book_and_is_never_overwritten(qlib):
    assert qlib("new", "a/course").status == 0
    copy = Path("a/course")
    assert {p.name for p in copy.iterdir()} == {"_config.yml", "_toc.yml", "book", "notebooks"}
    for path in [*ROOT.glob("book/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]:
        assert (copy / path.relative_to(ROOT)).read_bytes() == path.read_bytes()
    (copy / "_toc.yml").write_text("mine")
    for target in (copy, copy / "_toc.yml"):
        status, _, err = qlib("new", target)
        assert status == 1 and "already exists" in err
    assert (copy / "_toc.yml").read_text() == "mine"


def test_both_forms_of_solution_are_removed():
    gated = "```{solution-start} a\n:class: dropdown\n```\n\n```{code-cell}\n42\n```\n\n"
    gated += "```{solution-end}\n```\n\n"
    whole = "````{solution} b\n```python\n42\n```\n````\n\n"
    text = f"First\n\n{gated}Second\n\n{whole}Third\n\n{gated}"
    assert without_solutions(text) == "First\n\nSecond\n\nThird\n"


def test_a_whole_copy_without_solutions_needs_nothing_from_the_checkout(qlib):
    """Publish every page, so that a link to a solution, or to a file not copied, would fail.

    Executing them all would take minutes; test_packaging.py executes one from such a copy.
    """
    assert qlib("new", ".", "--no-solutions").status == 0
    for path in Path().glob("book/**/*.md"):
        text, original = path.read_text(), (ROOT / path).read_text()
        assert not re.search(r"^[`:]+\{solution", text, re.MULTILINE)
        assert text.count("{exercise}") == original.count("{exercise}")
        for name in re.findall(r"\{glue:\w+\}`(\w+)", text):
            assert re.search(rf"\b{name}=|[\"']{name}[\"']", text), f"{path} lost {name}"
    config = yaml.safe_load(Path("_config.yml").read_text())
    config["execute"]["execute_notebooks"] = "off"
    # Glued numbers, and the figures that references point to, exist only after execution.
    config["sphinx"]["config"]["suppress_warnings"] += ["mystnb.glue"]
    Path("_config.yml").write_text(yaml.safe_dump(config))
    for path in Path().glob("book/**/*.md"):
        figures = re.findall(r"^    name: ([\w-]+)$", text := path.read_text(), re.MULTILINE)
        stand_ins = (f"\n```{{figure}} /blank.svg\n:name: {name}\n\nx\n```\n" for name in figures)
        path.write_text(text + "".join(stand_ins))
    Path("blank.svg").write_text('<svg width="1" height="1"/>')
    status, _, err = qlib("build")
    assert status == 0, err
