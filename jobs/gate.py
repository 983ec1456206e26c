"""Run the quality gate under spark-submit: gate.py OUTPUT DAY GRAPH [evaluate-links flags]."""

import sys

from hitspark.cli.gate import run_quality_gate

if __name__ == "__main__":
    sys.exit(run_quality_gate(sys.argv[1], sys.argv[2], sys.argv[3], sys.argv[4:]))
