"""The thesis's Table 1 on two co-authorship graphs: recall@10 over five random splits."""

import pandas as pd

import hitspark
from benchmarks.harness import find_data_file, start_table
from hitspark.algorithms.link_prediction import MEASURES

SPLITS = 5
# The table's first row, for a Citeseer graph of 19,477 vertices and 54,407 edges.
THESIS = {"sampled@6": 83, "sampled@10": 81, "hybrid@6": 86, "hybrid@10": 85, "hops": 47}
THESIS |= {"common-neighbors": 71, "jaccard": 80, "adamic-adar": 77, "katz": 78, "pagerank": 78}
THESIS |= {"random": 0.07}
PROTOCOL = {"holdout": 0.3, "top": 10, "horizon": [6, 10], "within": 5, "restart": 0.2}
PROTOCOL["measures"] = sorted(
    {*MEASURES} - {"learned", "popular", "trending"}, key=[*MEASURES].index
)


def format_mean_and_stddev(percentages):
    return f"{percentages.mean():.1f} ± {percentages.std():.1f}"


def main():
    paths = {"CondMat": find_data_file("CA-CondMat.txt"), "ca-GrQc": find_data_file("ca-GrQc.txt")}
    if not all(paths.values()):
        return
    results = {}
    for name, path in paths.items():
        graph = hitspark.load_graph(path)
        splits = [graph.evaluate_links(random_seed=seed, **PROTOCOL) for seed in range(SPLITS)]
        percentages = [split.set_index("measure") * 100 for split in splits]
        results[name] = pd.concat(percentages, keys=range(SPLITS))
    print_row = start_table(
        "Measure",
        *(f"{name}, {metric}" for name in results for metric in ("recall", "AUC")),
        "Thesis",
    )
    for measure in results["CondMat"].loc[0].index:
        scores = [result.xs(measure, level=1) for result in results.values()]
        cells = [
            cell
            for s in scores
            for cell in (format_mean_and_stddev(s.recall), f"{s.auc.mean():.1f}")
        ]
        print_row(f"`{measure}`", *cells, THESIS.get(measure, ""))


if __name__ == "__main__":
    main()
