"""Extraction of the examples in the README and docs, and comparison of their output."""

import re

import pytest

from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE_PATTERN = re.compile(r"```(sh|python|bash)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def extract_examples(page, *languages):
    """Return the (language, code, expected output) of each example on `page`.

    The expected output is the `text` block directly below the example. `bash` examples need
    a cluster or Airflow, so they are returned only if `languages` includes "bash".
    """
    examples = EXAMPLE_PATTERN.findall(page.read_text())
    return [example for example in examples if example[0] in (languages or ("sh", "python"))]


def find_guide_script(prefix):
    """Return the (code, output) of the nightly guide's script that starts with `prefix`."""
    scripts = extract_examples(ROOT / "docs/guides/nightly.md", "bash")
    return next((code, shown) for _, code, shown in scripts if code.startswith(prefix))


def assert_output_matches(expected_output, stdout, stderr=""):
    """Assert that `stdout` and `stderr` match `expected_output`, which a page shows.

    The page may omit log lines. Numbers have a relative tolerance of 1e-3, and the `seconds`
    column is ignored.
    """
    log_lines = [line for line in expected_output.splitlines() if line.startswith("hitspark: ")]
    for log_line in log_lines:
        assert log_line in stderr
    expected = [line.split() for line in expected_output.splitlines() if line not in log_lines]
    actual = [line.split() for line in stdout.splitlines()]
    assert list(map(len, actual)) == list(map(len, expected)), stdout
    seconds_column = expected[0].index("seconds") if expected and "seconds" in expected[0] else None
    for actual_row, expected_row in zip(actual, expected, strict=True):
        for column, (actual_value, expected_value) in enumerate(
            zip(actual_row, expected_row, strict=True)
        ):
            if column != seconds_column and actual_value != expected_value:
                assert float(actual_value) == pytest.approx(float(expected_value), rel=1e-3), stdout
