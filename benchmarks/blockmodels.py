"""The three stochastic block model simulations of Foss and others (their Tables A1 to A3).

F1 excludes the seeds. The paper's two-block results match graphs in which each pair is sampled
twice, so that variant is reported too. The oracle classifies each vertex given the true block of
every other vertex and the true probabilities, which no method can beat on average.
"""

import logging

import numpy as np
import scipy.sparse

import hitspark
from benchmarks.harness import start_table

GRAPHS = 100
# Blocks, block size, seeds, p_in, p_out, and the paper's median F1.
ROWS = [
    *(
        (blocks, 200, 20, 0.15, 0.05 / (blocks - 1), paper)
        for blocks, paper in enumerate([0.95, 0.89, 0.85, 0.82, 0.81, 0.80, 0.79, 0.78, 0.77], 2)
    ),
    *(
        (2, 100, 10, 0.2 - 0.02 * step, 0.05, paper)
        for step, paper in enumerate([0.98, 0.96, 0.93, 0.86, 0.77, 0.66, 0.55, 0.45])
    ),
    *(
        (2, 100, seeds, 0.15, 0.05, paper)
        for seeds, paper in {50: 1.00, 25: 0.98, 10: 0.89, 5: 0.78, 1: 0.38}.items()
    ),
]


def generate_block_model(blocks, size, p_in, p_out, rng):
    def sample_pairs(count, probability):
        drawn = rng.choice(count**2, rng.binomial(count**2, probability), replace=False)
        return np.array(np.divmod(drawn, count))

    cross_pairs = sample_pairs(blocks * size, p_out)
    endpoints = [cross_pairs[:, cross_pairs[0] // size != cross_pairs[1] // size]]
    endpoints = np.hstack(
        endpoints + [sample_pairs(size, p_in) + block * size for block in range(blocks)]
    )
    endpoints = endpoints[:, endpoints[0] < endpoints[1]]
    upper = scipy.sparse.csr_array(
        (np.ones(endpoints.shape[1]), tuple(endpoints)), (blocks * size,) * 2
    )
    return (upper + upper.T).tocsr()


def compute_f1(is_member, size, seeds):
    return 2 * is_member[seeds:size].sum() / (is_member[seeds:].sum() + size - seeds)


def classify_with_oracle(adjacency, blocks, size, seeds, p_in, p_out):
    links = adjacency @ np.repeat(np.eye(blocks), size, axis=0)
    log_odds = links * np.log(p_in * (1 - p_out) / p_out / (1 - p_in))
    log_odds[:, 0] += np.log(1 - seeds / size)
    return log_odds.argmax(axis=1) == 0


def compute_median_f1(blocks, size, seeds, p_in, p_out, rng):
    """Return the median F1 of refined, hitmix with two groups, hitmix by BIC, and the oracle."""
    scores = []
    for _ in range(GRAPHS):
        graph = generate_block_model(blocks, size, p_in, p_out, rng)
        loaded_graph, predictions = hitspark.load_graph(graph), []
        for options in ({}, {"method": "hitmix", "groups": 2}, {"method": "hitmix"}):
            rows = loaded_graph.expand(seeds=range(seeds), **options)
            predictions.append(np.isin(np.arange(blocks * size), rows.vertex[rows.member]))
        predictions.append(classify_with_oracle(graph, blocks, size, seeds, p_in, p_out))
        scores.append([compute_f1(members, size, seeds) for members in predictions])
    return np.median(scores, axis=0)


def main():
    rng = np.random.default_rng(0)
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    method_names = "`refined`", "`hitmix`, 2 groups", "`hitmix`, BIC", "Oracle"
    print_row = start_table(
        "Blocks", "Seeds", "p_in", "Paper", *method_names, "Sampled twice: `refined`", "`hitmix`, 2"
    )
    for blocks, size, seeds, p_in, p_out, paper in ROWS:
        stated_scores = compute_median_f1(blocks, size, seeds, p_in, p_out, rng)
        doubled_probabilities = [1 - (1 - probability) ** 2 for probability in (p_in, p_out)]
        doubled_scores = (
            compute_median_f1(blocks, size, seeds, *doubled_probabilities, rng)[:2]
            if blocks == 2
            else []
        )
        scores = [f"{score:.2f}" for score in (p_in, paper, *stated_scores, *doubled_scores)]
        print_row(f"{blocks} of {size}", seeds, *scores, *[""] * (2 - len(doubled_scores)))


if __name__ == "__main__":
    main()
