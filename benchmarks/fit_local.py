"""Fit the networks of `expand`'s local method, and write them to hitspark/data/local_groups.json.

`communities` evaluates on the other half of com-dblp's groups, and on other graphs.
"""

import json
import logging
import warnings
from pathlib import Path

import numpy as np
from sklearn.neural_network import MLPClassifier

import hitspark
from benchmarks import community_datasets
from hitspark.algorithms.expansion.balls import extract_balls
from hitspark.algorithms.expansion.local import MAX_LOCAL_SEEDS
from hitspark.algorithms.expansion.networks import BallFeatures, MembershipNetwork
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.runners.progress import NullCounter

ROUNDS, HIDDEN_UNITS, GENERATED_GRAPH_COUNT, MAX_TRAINING_ROWS = 5, 24, 300, 400_000
OUTPUT_PATH = Path(hitspark.__file__).parent / "data/local_groups.json"
ORIGIN = (
    "Fitted by `python -m benchmarks.fit_local`, with the random seed 0, to half of com-dblp's "
    "groups (Yang and Leskovec, 2012), email-Eu-core's departments (Yin and others, 2017) and "
    f"{GENERATED_GRAPH_COUNT} generated graphs."
)


def sample_examples(graph, sample_count, rng):
    """Return the features of the balls around random seeds, and each ball vertex's label."""
    groups = [graph.groups[index] for index in rng.integers(len(graph.groups), size=sample_count)]
    counts = np.where(
        rng.random(sample_count) < 0.3, 3, (MAX_LOCAL_SEEDS + 1) ** rng.random(sample_count)
    ).astype(int)
    seeds = [
        np.sort(rng.choice(group, min(count, len(group) // 2), replace=False))
        for group, count in zip(groups, counts, strict=True)
    ]
    loaded_graph = graph.load_graph()
    balls = extract_balls(BroadcastOperator(loaded_graph._store, NullCounter()), seeds)
    members = np.split(balls.vertex, np.flatnonzero(np.diff(balls.ball_index)) + 1)
    return BallFeatures(balls), np.concatenate(list(map(np.isin, members, groups, strict=True)))


def fit_network(names, features, is_member, rng):
    rows = rng.permutation(len(is_member))[:MAX_TRAINING_ROWS]
    mean, stddev = features.mean(axis=1), np.maximum(features.std(axis=1), 0.01)
    model = MLPClassifier([HIDDEN_UNITS], alpha=0.02, batch_size=512, max_iter=25, random_state=0)
    model.set_params(learning_rate_init=0.004).fit(
        (features.T[rows] - mean) / stddev, is_member[rows]
    )
    hidden = model.coefs_[0] / stddev[:, None]
    hidden = np.vstack([hidden, model.intercepts_[0] - mean @ hidden])
    return MembershipNetwork(
        names, hidden.round(4), np.append(model.coefs_[1], model.intercepts_[1]).round(4)
    )


def main():
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")  # max_iter stops before convergence on purpose
    rng = np.random.default_rng(0)
    cases = [
        sample_examples(community_datasets.load_dblp()[0], 4000, rng),
        sample_examples(community_datasets.load_email().filter_groups_by_size(8), 500, rng),
    ]
    cases += [
        sample_examples(community_datasets.generate_random_communities(rng), 8, rng)
        for _ in range(GENERATED_GRAPH_COUNT)
    ]
    seeds = [ball_features.balls.is_seed for ball_features, _ in cases]
    is_candidate, is_member = (
        ~np.concatenate(seeds),
        np.concatenate([labels for _, labels in cases]),
    )
    beliefs, networks = [is_seed.astype(float) for is_seed in seeds], []
    for _ in range(ROUNDS):
        names = cases[0][0].names
        feature_matrix = np.hstack(
            [
                features.compute_features(belief)[:, : len(belief)]
                for (features, _), belief in zip(cases, beliefs, strict=True)
            ]
        )
        networks.append(
            fit_network(names, feature_matrix[:, is_candidate], is_member[is_candidate], rng)
        )
        beliefs = [
            networks[-1].predict_belief(features, belief)
            for (features, _), belief in zip(cases, beliefs, strict=True)
        ]
        print(f"Brier score {np.mean((np.concatenate(beliefs) - is_member) ** 2):.4f}", flush=True)
    rounds = [
        {"hidden": n.hidden_weights.tolist(), "output": n.output_weights.tolist()} for n in networks
    ]
    header = json.dumps({"origin": ORIGIN, "features": names}).removesuffix("}")
    OUTPUT_PATH.write_text(
        f'{header}, "rounds": [\n' + ",\n".join(map(json.dumps, rounds)) + "\n]}\n"
    )


if __name__ == "__main__":
    main()
