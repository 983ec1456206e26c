"""Leo embeddings: coordinates and heights that estimate any untruncated distance in O(1).

On a connected undirected graph let K = vol D^(-1/2) (I - N)^+ D^(-1/2), where N is the normalized
adjacency matrix. The hitting time from i to j is K_jj - K_ij. So the coordinates need only model
the symmetric K_ij, and the diagonal goes directly into the incoming heights.
"""
