"""Pruned rows: a sparse score row for every vertex, at a cost proportional to the arc count.

Where other methods multiply a vector by the transition matrix, these multiply a matrix that has a
row for each vertex, and keep only the largest entries of each row.

- An entry is 8 bytes: a 32-bit value and its column. Sums are taken in 64 bits and in the order of
  the arcs, and a tie at the cutoff goes to the smallest column. So the rows are bit-identical
  on every plan, block count and runner.
- On the partitioned plan rows are shuffled by `join`. Where all tasks share a machine, a block's
  table is written once, and each receiver copies its rows from it.
- On the broadcast plan one task holds all rows, and on one machine it uses all the cores.
- Each row carries a bound on the score mass that was pruned, which gives `lower` and `upper`.

Every step costs the same. For a horizon T, the measures take this many steps:

    from; commute on an undirected graph          T - 1
    to; commute on a directed graph               2 (T - 1)
    commute with among, or on a bipartite graph   3 (T - 1)
    pagerank, and any with a discount             until the remainder is negligible; at most 1,000
    katz, rp3beta, shared neighbors, popular      12, 3, 2 and 1
    learned                                       1 to 4, in each of about nine runs
"""
