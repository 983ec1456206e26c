"""The builder that declares flags, and the flags that several subcommands share."""

import argparse
import re
from typing import Any

from hitspark import defaults
from hitspark.api.commands import COMMANDS
from hitspark.api.descriptions import Option

MULTIPLE_VALUES: dict[str, Any] = {"nargs": "+", "action": "extend"}


class FlagBuilder:
    """A callable that adds arguments to a subcommand's parser, or to its group `title`.

    `options` maps each Python keyword to its declaration in the API function.
    """

    def __init__(
        self,
        parser: argparse.ArgumentParser,
        options: dict[str, Option],
        title: str | None = None,
    ) -> None:
        self.parser = parser
        self._options = options
        self._argument_group = parser.add_argument_group(title) if title else parser

    def __call__(
        self,
        usage: str,
        default: object = None,
        *,
        text: str = "",
        extra_help: str = "",
        **argparse_options: Any,
    ) -> None:
        """Add the argument `usage`: an option ("--top K"), a switch ("--all") or a positional.

        The keyword's declaration gives its type, its default and whether it is required. Pass
        `default` only where the signature has None or lacks the keyword. No default is stored,
        since the API function applies it. The help is `text`, or else the keyword's description,
        followed by `extra_help` and the default. `argparse_options` go to `add_argument`.
        """
        *names, metavar = usage.split()
        keyword = usage.split()[0].lstrip("-").replace("-", "_").lower()
        option = self._options.get(keyword, Option(text)) if text else self._options[keyword]
        sentences = [text or _format_help(option.description), extra_help]
        if option.number_type:
            argparse_options["type"] = option.number_type
        if option.is_required:
            argparse_options["required"] = True
        if default is None and names:  # a switch shows no default
            default = option.default
        if default is not None:
            formatted_default = f"{default:,}" if isinstance(default, int) else default
            sentences.append(f"The default is {formatted_default}.")
        argparse_options["help"] = " ".join(filter(None, sentences)).replace("%", "%%")
        if names:
            self._argument_group.add_argument(*names, metavar=metavar, **argparse_options)
        elif metavar.startswith("-"):
            argparse_options.setdefault("action", "store_true")
            self._argument_group.add_argument(metavar, **argparse_options)
        else:
            self._argument_group.add_argument(keyword, metavar=metavar, **argparse_options)

    def add_group(self, title: str) -> FlagBuilder:
        """Return a builder for a new argument group of the same parser."""
        return FlagBuilder(self.parser, self._options, title)


def _format_help(description: str) -> str:
    """Convert a keyword's `description` to CLI help.

    Sentences that start with "In Python" are dropped, and names in backticks become flags or
    subcommands.
    """

    def format_name(match: re.Match[str]) -> str:
        word = match[1].replace("_", "-")
        return word if word in COMMANDS else f"--{word}"

    return re.sub(r"`(\w+)`", format_name, re.sub(r" In Python[^.]*\.", "", description))


def add_vertex_flags(add: FlagBuilder, singular: str, plural: str) -> None:
    """Add --`singular` for ids on the command line, and --`plural` for a file of ids."""
    add(f"--{singular} V", extra_help="The flag may be repeated.", **MULTIPLE_VALUES)
    add(f"--{plural} FILE")


def add_solver_flags(add: FlagBuilder) -> None:
    """Add the flags of a ranked job with an iterative solver."""
    add("--rtol R")
    add("--max-iterations N")
    add_ranked_job_flags(add)


def add_ranked_job_flags(add: FlagBuilder) -> None:
    """Add the flags of a job with a top-k result."""
    add("--top K")
    add("--among FILE")
    add_job_flags(add)


def add_graph_flags(add: FlagBuilder) -> None:
    """Add the GRAPH argument and the flags for reading edges."""
    add("GRAPH")
    add_read_flags(add)


def add_job_flags(add: FlagBuilder, has_ids: bool = True) -> None:
    """Add the flags of a job that reads a graph. `has_ids` adds --plain-ids."""
    add("--plan NAME")
    add(
        "--group-by C",
        text="Make a separate graph of the rows of each value of these columns, which start the "
        "result.",
        **MULTIPLE_VALUES,
    )
    add_output = add_output_flags(add)
    if has_ids:
        add_output("--plain-ids")
    add_graph_flags(add)
    add = add.add_group("reading lists")
    add("--skip-unknown", text="Skip and count the ids that are not in the graph.")
    add("--id-column C")


def add_output_flags(add: FlagBuilder) -> FlagBuilder:
    """Add the output flags, and return the builder of their group."""
    add = add.add_group("output")
    add(
        "--out PATH",
        text="Write one CSV file if the path ends in .csv, or else a Parquet directory. table:NAME "
        "writes a table in Spark's catalog, and delta:PATH a Delta table.",
    )
    add("--overwrite", text="Replace an existing result.")
    add(
        "--raw-ids", text="In CSV, do not escape ids that a spreadsheet would evaluate as formulas."
    )
    return add


def add_read_flags(add: FlagBuilder) -> None:
    """Add the flags that correspond to `ReadOptions`."""
    add = add.add_group("reading edges")
    add("--undirected", text="Read each row as an undirected edge.")
    add("--src C", text="The source column, by name or by 1-based position.")
    add("--dst C", text="The target column.")
    add(
        "--weight C",
        text="The weight column. Transition probabilities are proportional to the weights.",
    )
    add(
        "--weight-map NAME=W",
        text="Map the categories in the weight column to weights, as in view=1 cart=3 buy=8.",
        **MULTIPLE_VALUES,
    )
    add("--unweighted", text="Ignore any weights that the file has.")
    add(
        "--dislikes",
        text="Read a negative weight as negative feedback (seen but not liked), like a weight of "
        "0.",
    )
    add(
        "--repeats once|sum",
        text="How duplicate rows count. By default they count once if unweighted, and are summed "
        "if weighted.",
    )
    add(
        "--bipartite",
        text="The source and target columns hold different entity types, such as users and items, "
        "with separate id spaces.",
    )
    add(
        "--session C",
        text="For a table of events, the column that names the session. Each two consecutive "
        "events of a session are an arc, in the order of --time and then of the rows. Repeats add "
        "up.",
    )
    add("--state C", text="With --session, the column that names each event's vertex.")
    add("--start-state NAME", text="With --session, add this state before every session.")
    add("--end-state NAME", text="With --session, add this state after every session.")
    add("--vertices FILE", text="A list of vertices that belong to the graph, even with no edge.")
    add(
        "--blocks N",
        text="Partition the graph into N blocks. The default depends on its size.",
        type=int,
    )
    add(
        "--format NAME",
        text="The format of a text file: edges, adjacency, matrix, dimacs, metis, sif, edge-index "
        "or baskets. By default it is detected from the first lines.",
    )
    add("--sheet NAME", text="The sheet of a workbook.")
    add("--vertex-name KEY", text="The attribute that names the vertices of GraphML or GEXF.")
    add(
        "--delimiter TEXT",
        text="The column delimiter: a string, tab or space. By default it is detected.",
    )
    add(
        "--header",
        text="Whether the first row names the columns.",
        action=argparse.BooleanOptionalAction,
    )
    add("--comment CHAR", text="The comment character, or none. The default is both # and %.")
    add("--encoding NAME", text="The encoding of the edges and of lists, such as cp1250 or gbk.")
    add("--decimal MARK", text="The decimal mark of the weights, which is a point or a comma.")
    add("--skip-bad-rows", text="Skip and count malformed rows.")
    add("--time C", text="The timestamp column.")
    add("--time-format TEXT", text="The strptime format of the timestamps, such as %d%b%Y.")
    add(
        "--since T",
        text="Keep the rows from this time on. A duration such as 30d counts back from the end.",
    )
    add("--until T", text="Keep the rows before this time.")
    add(
        "--half-life D",
        text="Decay each row's weight exponentially with its age, at this half-life, such as 12h "
        "or 7d.",
    )
    add(
        "--allow-gap",
        text="Accept an outlying latest timestamp that makes a window or a half-life discard most "
        "of the graph.",
    )
    add("--date-order dmy|mdy", text="Whether 03/04/2024 has the day or the month first.")


def add_runner_flags(add: FlagBuilder) -> None:
    """Add the execution flags, which every subcommand takes."""
    add(
        "--master URL",
        text="Run on this Spark master. Without it, a graph that fits this machine needs no Spark.",
    )
    add("--remote URL", text="Run through this Spark Connect server, as in sc://HOST:15002.")
    add(
        "--scratch URI",
        text="A directory for temporary files. On a cluster, all machines must share it.",
    )
    add("--random-seed N", defaults.RANDOM_SEED, type=int)
    add("--quiet", text="Print only results, warnings and errors.")
    add("--verbose", text="Show Spark's log, and tracebacks.")
