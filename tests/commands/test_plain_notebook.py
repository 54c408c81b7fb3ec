"""MyST to plain Markdown, on small books that have never been built."""

import shutil
from pathlib import Path

import nbformat
import pytest
from bs4 import BeautifulSoup
from nbconvert.filters import markdown2html

from qlib.commands.chapters import read_chapter
from qlib.commands.plain_notebook import plain_notebook
from tests.commands.support import ROOT, chapter

CONFIG = """\
bibtex_bibfiles: [works.bib]
sphinx: {config: {prf_realtyp_to_countertyp: {lemma: theorem}}}
"""
WORKS = r"""
@book{one, author = {Valk{\'o}, P.}, title = {A}, publisher = {P}, year = {2004}}
@book{three, author = {de Vries, A. and Bo, B. and Cy, C.}, title = {B},
  publisher = {P}, year = 1970}
"""
FIRST = """\
$$ a $$ (first)

````{prf:theorem} Named
:label: result

$$ b $$ (inner)
````

(part)=
## A *part*
"""
EXERCISE = """\
```{exercise}
:label: task
Why?
```

```{solution-start} task
```

Because.

```{code-cell} ipython3
answer = 42
```

```{solution-end}
```
"""


@pytest.fixture
def convert(tmp_path):
    """Convert the second chapter of a book."""

    def call(body, numbered=True, config=CONFIG):
        toc = f"root: intro\nparts: [{{numbered: {numbered}, chapters: [file: a, file: b]}}]"
        files = {"_config.yml": config, "_toc.yml": toc, "works.bib": WORKS, "intro.md": "# In"}
        for name, text in (
            files | {"a.md": chapter("a", FIRST), "b.md": chapter("b", body)}
        ).items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        notebook, problems = plain_notebook(read_chapter(tmp_path / "b.md"), tmp_path / "b.md")
        nbformat.validate(notebook)
        text = "\n\n".join(cell.source for cell in notebook.cells[1:])
        return text.partition("The chapter b\n\n")[2], problems

    return call


@pytest.mark.parametrize(
    ("body", "plain"),
    [
        ("{eq}`inner`, {prf:ref}`result`", "(1.2), Theorem 1.1"),
        ("{ref}`part`, {ref}`it\nis <part>`, {doc}`a`", "A *part*, it is, The chapter a"),
        (
            "[words](#part), [](a.md), [out](https://a.example)",
            "words, The chapter a, [out](https://a.example)",
        ),
        ("{class}`~qlib.MM1`, {func}`qlib.f`, {math}`x`", "`MM1`, `qlib.f()`, $x$"),
        ("`` {eq}`first` `` and $\\{x\\}$ \\* &amp;", "`` {eq}`first` `` and $\\{x\\}$ \\* &amp;"),
        ("```text\n{eq}`first`\n```", "```text\n{eq}`first`\n```"),
        ("% unseen\n\n```{index} a\n```\n\nSeen", "Seen"),
        (
            "3. a\n\n   $$ x % why\n   $$ (own)\n4. {eq}`own`",
            "3. a\n\n   $$\n   x\n   \\tag{2.1}\n   $$\n\n4. (2.1)",
        ),
        (
            "| a | b |\n|--:|---|\n| {eq}`first` | $\\|x\\|$ |",
            "| a | b |\n| --: | --- |\n| (1.1) | $\\vert x\\vert $ |",
        ),
        (
            "$$ a &= b \\\\ c &= d $$",
            "$$\n\\begin{aligned}\na &= b \\\\ c &= d\n\\end{aligned}\n$$",
        ),
        ("\\begin{align}\na\n\\end{align}", "$$\n\\begin{align*}\na\n\\tag{2.1}\\end{align*}\n$$"),
        ("Term\n: {eq}`first`", "**Term**\n\n(1.1)"),
    ],
)
def test_a_construct_has_a_plain_form(convert, body, plain):
    assert convert(body) == (plain, [])


def test_what_is_nested_stays_nested(convert):
    text, problems = convert("""\
```{prf:lemma}
A.
```

:::{prf:theorem} On $x_1$
:label: deep
B.
:::

`````{prf:proof}
````{dropdown} Steps for *all* $n_1$
- One.

  ```{dropdown} More
  $$ x $$ (deepest)
  ```
````
By {eq}`deepest`, {prf:ref}`deep` holds.
`````
""")
    shown = BeautifulSoup(markdown2html(text), "html.parser")
    titles = [title.text for title in shown.select("blockquote strong")]
    assert (titles, problems) == (["Lemma 2.1", "Theorem 2.2 (On $x_1$)"], [])
    assert shown.summary.text == "Steps for all $n_1$"
    assert r"\tag{2.1}" in shown.select_one("details li details").text
    assert text.endswith("</details>\n\nBy (2.1), Theorem 2.2 holds. ∎")


def test_tables_and_images_are_numbered_and_need_no_files(convert, tmp_path):
    (tmp_path / "dot.png").write_bytes(b"dot")
    text, problems = convert("""\
```{list-table} Rates
:name: rates
:header-rows: 1
* - a
* - {numref}`dot`
```

```{figure} dot.png
:name: dot
:alt: A dot
As in {numref}`row %s <rates>`.
```
""")
    assert problems == []
    assert text.split("\n\n") == [
        "**Table 2.1** Rates",
        "| a |\n| --- |\n| Fig. 2.1 |",
        "![A dot](data:image/png;base64,ZG90)",
        "**Fig. 2.1** As in row 2.1.",
    ]


def test_chapters_without_numbers_count_on_through_the_book(convert):
    assert convert("$$ c $$ (own)\n\n{eq}`own`", numbered=False)[0].endswith("\n(3)")


def test_the_sites_address_gives_links_to_other_pages(convert):
    text, _ = convert("{eq}`first` {ref}`b`", config="html: {baseurl: 'https://a.example/x/'}")
    assert text == "[(1.1)](https://a.example/x/a.html#equation-first) The chapter b"


def test_cited_works_are_listed(convert):
    text, _ = convert("{cite:t}`three` {cite:p}`one`")
    assert text.startswith("de Vries *et al.* [1970] [Valkó, 2004]\n\n## References\n\n- ")
    assert "P. Valkó. A. P, 2004." in text.replace("\xa0", " ")


def test_a_solution_is_one_fold(convert):
    text, problems = convert(EXERCISE + "\nAfterwards.")
    fold = BeautifulSoup(markdown2html(text), "html.parser").details
    assert " ".join(fold.text.split()) == "Solution to Exercise 2.1 Because. answer = 42"
    assert problems == [] and text.endswith("</details>\n\nAfterwards.")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("- {download}`a.md`", "the role {download}"),
        ("````{prf:proof}\n```{tab-set}\n```\n````", "the directive {tab-set}"),
        ("A[^n]\n\n[^n]: Note.", "footnote"),
        ("{eq}`result`", "nothing has the label result"),
        ("{glue:text}`absent:.2f`", "glues no value"),
        ("{cite:t}`absent`", "the bibliography has no absent"),
        ("![A](absent.png)", "no image absent.png"),
        (EXERCISE.partition("```{solution-end}")[0], "no {solution-end}"),
        (EXERCISE + "```{code-cell} ipython3\nlambda: answer\n```", "answer is needed outside"),
    ],
)
def test_what_cannot_be_converted_is_named(convert, body, cause):
    assert cause in convert(body)[1][0]


def test_the_build_refuses_it_until_it_is_mended(qlib):
    shutil.copytree(ROOT / "book/_ext", "book/_ext")
    settings = "only_build_toc_files: true\nsphinx: {local_extensions: {downloads: book/_ext}}"
    Path("_config.yml").write_text(settings)
    Path("_toc.yml").write_text("format: jb-book\nroot: a")
    code = "```{code-cell} ipython3\nprint(6 * 7)\n```\n\n"
    Path("a.md").write_text(chapter("a", code + "{abbr}`PS (sharing)`"))
    status, _, err = qlib("build")
    assert status == 1 and "a.md" in err and "the role {abbr} has no plain form" in err
    Path("a.md").write_text(chapter("a", code + "Sharing."))
    assert qlib("build").status == 0
    *_, cell, last = nbformat.read("_build/html/_sources/a.ipynb", as_version=4).cells
    assert (cell.outputs[0].text, last.source) == ("42\n", "Sharing.")
    Path("a.md").write_text("# Prose alone")
    assert qlib("build").status == 0
    assert ".ipynb" not in Path("_build/html/a.html").read_text(encoding="utf-8")
