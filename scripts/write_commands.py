"""Write what follows from the list of commands: the package's typed functions, and jobs/."""

from pathlib import Path

from hitspark.api.commands import COMMANDS
from hitspark.cli.arguments import SUBCOMMANDS

ROOT = Path(__file__).parents[1]
JOB = '''"""For spark-submit, with the arguments of `hitspark {0}`."""

import sys

from hitspark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["{0}", *sys.argv[1:]]))
'''
FUNCTIONS = '''"""The commands as typed functions and methods. `make commands` writes this file."""

{imports}from hitspark.engine.results import Result

{functions}

class GraphMethods:
    """The base of `Graph`, with a method for each command that takes a graph."""

{methods}'''


def functions():
    """Written out, and not made in a loop, so that editors and type checkers see each keyword."""
    imports = ["from hitspark.api.wrappers import as_dataframe, as_method, wrap_public_function\n"]
    functions, methods = [], []
    for command in COMMANDS.values():
        name, finish = command.name, "str" if command.has_directory_output else "Result.to_pandas"
        imports.append(f"from hitspark.api.{name} import {name} as _{name}\n")
        wrapper = "wrap_public_function" if command.has_directory_output else "as_dataframe"
        functions.append(f"{name} = {wrapper}(_{name})\n")
        if "graph" in command.input_keywords.split():
            methods.append(f"    {name} = as_method(_{name}, {finish})\n")
    parts = {"imports": sorted(imports), "functions": functions, "methods": methods}
    return FUNCTIONS.format(**{part: "".join(lines) for part, lines in parts.items()})


def files():
    jobs = {f"jobs/{verb.replace('-', '_')}.py": JOB.format(verb) for verb in SUBCOMMANDS}
    return jobs | {"hitspark/api/functions.py": functions()}


if __name__ == "__main__":
    for name, text in files().items():
        (ROOT / name).write_text(text)
