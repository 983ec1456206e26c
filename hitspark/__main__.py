"""The entry point of `python -m hitspark`."""

from hitspark.cli.program import run_program

raise SystemExit(run_program())
