"""The default value of each option, shared by the function signatures and the CLI help."""


class DefaultFloat(float):
    """A default value that `isinstance` distinguishes from an equal, explicit argument."""


PLAN = "auto"
RANDOM_SEED = 0
TOP = 10  # for the commands that always return a top-k
HORIZON = 10
DELTA = 0.05
RESTART = 0.15
MAX_ITERATIONS = 50_000

HITTING_METHOD = "auto"
HITTING_RTOL = 0.01
HITTING_TO_METHOD = "exact"
EPSILON = 0.01
RETURN_WALKS = 200

NEIGHBORS_MEASURE = "commute"
NEIGHBORS_METHOD = "exact"
SLACK = 0.01

PAGERANK_METHOD = "auto"
PAGERANK_RTOL: float = DefaultFloat(1e-10)

ORDER = 2
MOMENTS_RTOL = 1e-8
EXPAND_METHOD = "refined"
GROUPS = "auto"
THRESHOLD = 0.5

EMBED_MEASURE = "hitting"
SYSTEM = "leo"
TRUTH = "solve"
LANDMARKS = 100
DIMENSIONS = 10
TRUTH_WALKS = 2000

LABEL_METHOD = "poisson"
LABEL_HORIZON = 20

HOLDOUT: float = DefaultFloat(0.3)
SPLIT_AT = "90%"  # for a graph with timestamps
LINK_MEASURE = "learned"
PAIR_MEASURE = "classifier"
BETA = 0.1  # selected on edges held out of Gowalla's training split
LINK_WALKS = 1000  # as in Sarkar's thesis

LEAF_LOOP = 10.0
PATHS = 5
WALK_LENGTH = 80  # as in node2vec
WALKS = 10  # as in node2vec
