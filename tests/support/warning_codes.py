"""Assertions on the stable codes of warnings."""

import ast
from functools import cache

from tests.support.processes import ROOT


@cache
def list_warning_codes():
    """Return every code that the package passes to `log_warning`, or as a `warning_code`."""
    expressions = []
    for file in (ROOT / "hitspark").rglob("*.py"):
        if "log_warning" in (source := file.read_text()) or "warning_code" in source:
            for node in ast.walk(ast.parse(source)):
                match node:
                    case ast.Call(func=ast.Name("log_warning"), args=[code, *_]) | ast.keyword(
                        "warning_code", code
                    ):
                        is_conditional = isinstance(code, ast.IfExp)
                        expressions += [code.body, code.orelse] if is_conditional else [code]
    return {node.value for node in expressions if isinstance(node, ast.Constant)} - {None}


def get_warnings(caplog, code):
    """Return the messages that were logged with `code`, which the package must define."""
    assert code in list_warning_codes(), f"no warning has the code {code!r}"
    return [record.message for record in caplog.records if getattr(record, "code", None) == code]
