"""Write docs/commands.md from the parser, and docs/python.md from the docstrings."""

import argparse
import inspect
import re
import textwrap
from pathlib import Path

import hitspark
from hitspark.algorithms.embedding.model import Model
from hitspark.cli.arguments import build_parser

DOCS = Path(__file__).parents[1] / "docs"
NOTICE = "<!-- `make docs` writes this page from {}. Change those, and not this. -->"


def format_flag_rows(group):
    rows = []
    for action in group._group_actions:
        if action.dest != "help":
            value = f"{action.metavar or ''}{' ...' * (action.nargs == '+')}".replace("|", " or ")
            usage = f"{', '.join(action.option_strings)} {value}".strip()
            required_note = " It is required." * bool(action.required and action.option_strings)
            rows.append(f"| `{usage}` | {action.help % {}}{required_note} |")
    return rows


def get_flag_names(group):
    return [action.option_strings[0] for action in group._group_actions]


def render_commands_page():
    (subparsers,) = (
        a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    table_header = ["| Argument | Meaning |", "| --- | --- |"]
    lines = ["# Commands", "", NOTICE.format("the help in `hitspark/cli/verbs.py`"), ""]
    lines += [
        "`hitspark VERB --help` prints the same. Flags that many commands share are at the end."
    ]
    shared = {}
    for subparser in subparsers.choices.values():
        for group in subparser._action_groups[2:]:
            shared[group.title] = max(
                shared.get(group.title, group), group, key=lambda g: len(get_flag_names(g))
            )
    for name, subparser in subparsers.choices.items():
        positional, specific, *groups = subparser._action_groups
        usage = " ".join(["hitspark", name, *(a.metavar for a in positional._group_actions)])
        lines += ["", f"## {name}", "", subparser.description, "", f"    {usage} [FLAGS]", ""]
        lines += [subparser.epilog, ""] if subparser.epilog else []
        if rows := format_flag_rows(positional) + format_flag_rows(specific):
            lines += [*table_header, *rows, ""]
        links = (f"[{group.title}](#{group.title.replace(' ', '-')})" for group in groups)
        missing_flags = [
            f"`{f}`"
            for g in groups
            for f in get_flag_names(shared[g.title])
            if f not in get_flag_names(g)
        ]
        exceptions = f", but not {' or '.join(missing_flags)}" * bool(missing_flags)
        lines += [f"It {'also ' * bool(rows)}takes the flags for {', '.join(links)}{exceptions}."]
    for title, group in shared.items():
        lines += ["", f"## {title.capitalize()}", "", *table_header, *format_flag_rows(group)]
    return "\n".join(lines) + "\n"


def convert_to_markdown(docstring):
    """Convert a NumPy-style docstring to Markdown."""
    summary, *sections = re.split(r"\n+(\w+)\n-{3,}\n", docstring)
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = [
            (name, " ".join(text.split()))
            for name, text in re.findall(r"^(\S.*)\n((?: .*\n?)+)", body, re.M)
        ]
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        elif title == "Returns":
            parts += [f"**Returns** a `{kind}`. {text}" for kind, text in entries]
        else:
            rows = (f"| `{name}` | {text} |" for name, text in entries)
            parts.append("\n".join(["| Parameter | Meaning |", "| --- | --- |", *rows]))
    return "\n\n".join(parts)


def render_entry(level, name, public_object):
    lines = ["", f"{'#' * level} {name}", ""]
    if inspect.isfunction(public_object) or public_object in (
        hitspark.MarkovChain,
        hitspark.Relation,
    ):
        parameters = inspect.signature(public_object).parameters.values()
        unannotated = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        call = f"{name}{inspect.Signature(unannotated)}".replace("<factory>", "{}")
        lines += [textwrap.fill(call, 96, initial_indent=" " * 4, subsequent_indent=" " * 8), ""]
    return [*lines, convert_to_markdown(inspect.getdoc(public_object))]


def render_python_page():
    lines = ["# Python", "", NOTICE.format("the docstrings"), ""]
    lines += [
        "These are all the public names of the package `hitspark`. A function that returns a table",
        "returns a Spark DataFrame. [`load_graph`](#load_graph) gives pandas, and needs no Spark.",
        "`hitspark.ml` has [the estimator](recommender.md#in-a-spark-pipeline).",
    ]
    public_objects = {name: getattr(hitspark, name) for name in hitspark.__all__} | {"Model": Model}
    for name in sorted(public_objects, key=lambda name: (not name.islower(), name)):
        lines += render_entry(2, name, public_objects[name])
        for member in (
            vars(public_objects[name])
            if name in ("Graph", "MarkovChain", "Model", "Recommender", "Relation")
            else ()
        ):
            if member[0] != "_" and inspect.isfunction(
                method := getattr(public_objects[name], member)
            ):
                lines += render_entry(3, f"{name}.{member}", method)
    return "\n".join(lines) + "\n"


PAGES = {"commands.md": render_commands_page, "python.md": render_python_page}

if __name__ == "__main__":
    for name, render_page in PAGES.items():
        (DOCS / name).write_text(render_page(), "utf-8")
