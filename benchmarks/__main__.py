"""Run the named benchmarks, or all of them: python -m benchmarks [NAME ...]"""

import subprocess
import sys
import time

NAMES = [
    "jobs",
    "sweep",
    "startup",
    "serving",
    "single",
    "step",
    "cluster",
    "prepare",
    "formats",
    "approximation_error",
    "accuracy",
    "hitting_from",
    "cost_model",
    "pruned_recall",
    "pruned_cluster",
    "push_recall",
    "push_scale",
    "graphx",
    "billion",
    "recommend",
    "learned",
    "learned_graphs",
    "recommender",
    "next_item",
    "estimator",
    "walks",
    "blockmodels",
    "communities",
    "screening",
    "solver",
    "markov",
    "release",
    "leo_accuracy",
    "leo_speed",
    "leo_near_pairs",
    "scale",
    "memory",
    "dry_run",
    "links",
    "pairs",
    "temporal_links",
    "appending",
    "updates",
    "point_in_time",
    "groups",
    "entities",
    "labels",
]

selected_names = sys.argv[1:] or NAMES
if unknown := set(selected_names) - set(NAMES):
    sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
failed = []
for name in selected_names:  # separate processes, so that no caches or memory carry over
    print(f"\n## {name}", flush=True)
    start_time = time.monotonic()
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
        failed.append(name)
    print(f"\n({name} took {time.monotonic() - start_time:.0f} s)", flush=True)
if failed:
    sys.exit(f"failed: {', '.join(failed)}")
