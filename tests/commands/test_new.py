from pathlib import Path

from qlib.commands.new import without_solutions
from tests.commands.support import ROOT


def test_the_copy_is_the_book_and_is_never_overwritten(qlib):
    assert qlib("new", "a/course").status == 0
    copy = Path("a/course")
    assert {p.name for p in copy.iterdir()} == {"_config.yml", "_toc.yml", "book", "notebooks"}
    for path in [*ROOT.glob("book/*/*.md"), *ROOT.glob("notebooks/*.ipynb")]:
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
