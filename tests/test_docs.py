"""The examples in the README and the docs print what they show, and the reference is current."""

import re
import runpy
import shlex
import subprocess

import pytest

from tests.support.doc_examples import PAGES, assert_output_matches, extract_examples
from tests.support.processes import ROOT


def run_example(language, source, command, capsys, namespace=None):
    """Run one code block and return its (stdout, stderr). A page's blocks share `namespace`."""
    if language == "python":
        capsys.readouterr()
        exec(source, {} if namespace is None else namespace)
        return capsys.readouterr().out, ""
    output = messages = ""
    for line in source.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "hitspark":
            exit_code, stdout, stderr = command(*arguments)
            assert exit_code == 0, stderr
            output, messages = output + stdout, messages + stderr
        elif program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        else:
            output += subprocess.run(
                line, shell=True, check=True, text=True, stdout=subprocess.PIPE
            ).stdout
    return output, messages


def create_page_inputs(page, command):
    """Run the examples of docs/index.md, unless `page` creates its own input files."""
    if page.parent.name != "guides" and page.name not in ("README.md", "index.md", "measures.md"):
        for language, source, _ in extract_examples(ROOT / "docs/index.md"):
            run_example(language, source, command, None)


def make_page_param(page):
    """Pair `page` with its runner. A page that starts Spark fails unless it is listed here."""
    if page.name in ("README.md", "walks.md"):
        return pytest.param(page, "spark", id=page.name)
    if page.name in ("nightly.md", "ranker.md", "recommender.md", "running.md"):
        return pytest.param(page, "spark", id=page.name, marks=pytest.mark.long)
    return pytest.param(page, "process", id=page.name)


@pytest.mark.parametrize(
    ("page", "runner"),
    list(map(make_page_param, filter(extract_examples, PAGES))),
    indirect=["runner"],
)
def test_examples_print_documented_output(
    page, runner, request, command, tmp_path, monkeypatch, caplog, capsys
):
    if runner == "spark":
        request.getfixturevalue("spark_on_demand")
    caplog.set_level("WARNING", "hitspark")  # restores the level that an example may set
    monkeypatch.chdir(tmp_path)
    create_page_inputs(page, command)
    namespace = {}
    for language, source, expected_output in extract_examples(page):
        output, messages = run_example(language, source, command, capsys, namespace)
        if expected_output:
            assert_output_matches(expected_output, output, messages)


def test_generated_reference_is_current():
    for name, page in runpy.run_path(str(ROOT / "scripts/write_reference.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text() == page(), "run make docs"


def test_readme_links_resolve():
    """MkDocs checks those of the other pages."""
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text()
    ):
        headings = re.findall(rb"(?m)^#+ (.*)", (ROOT / path).read_bytes())
        assert not anchor or anchor.encode() in [
            heading.lower().replace(b" ", b"-") for heading in headings
        ]


def test_demo_does_not_overwrite_modified_files(command, tmp_path):
    assert command("demo", "--files", tmp_path)[0] == command("demo", "--files", tmp_path)[0] == 0
    (tmp_path / "orders.csv").write_text("mine")
    assert command("demo", "--files", tmp_path)[0] == 2
    assert (tmp_path / "orders.csv").read_text() == "mine"
