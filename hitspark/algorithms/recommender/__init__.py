"""The item-based collaborative filtering recommender, which is also the link measure `learned`.

    score(history, j) = Σ_i weight(i) * row(i)[j]  +  trend(j)

Each item i has a sparse row of item scores, which holds the remainder of a walk that has reached
i. There are three model families, and all are saved in the same format:

- `metapath`: a weighted sum of metapath walks (`metapath_walks`), selected on a random validation
  split.
- `temporal`: a blend of short walks and recent popularity, selected on the newest links.
- `sequential`: a mixture of item-item tables, for next-item prediction, repeat consumption and
  item attributes.

`fit` trains the first two, and `sequential.training` the third. `model` has the stored format,
single-query serving (which loads neither Spark nor Numba) and batch inference.
"""
