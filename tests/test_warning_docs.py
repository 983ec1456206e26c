"""docs/warnings.md lists exactly the warning codes that the package defines."""

import re

from tests.support.processes import ROOT
from tests.support.warning_codes import list_warning_codes


def test_table_lists_every_warning_code_once_in_sorted_order():
    page = (ROOT / "docs/warnings.md").read_text()
    documented_codes = re.findall(r"(?m)^\| `([^`]+)` \| \S.* \|$", page)
    assert documented_codes == sorted(list_warning_codes())
