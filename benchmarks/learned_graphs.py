"""Recall@10 of `learned` against the best single measure."""

import hitspark
from benchmarks.harness import find_data_file, start_table

GRAPHS = {
    "CondMat": "CA-CondMat.txt",
    "ca-GrQc": "ca-GrQc.txt",
    "as-caida": "as-caida20071105.txt",
    "facebook": "facebook_combined.txt",
}


def main():
    print_row = start_table("Graph", "`learned`", "Best single measure", "Baseline recall")
    for name, file_name in GRAPHS.items():
        if not (path := find_data_file(file_name)):
            continue
        graph = hitspark.load_graph(path, undirected=True)
        recalls = graph.evaluate_links(horizon=[4, 6, 10]).set_index("measure").recall
        learned = recalls.pop("learned")
        print_row(name, f"{learned:.4f}", f"`{recalls.idxmax()}`", f"{recalls.max():.4f}")


if __name__ == "__main__":
    main()
