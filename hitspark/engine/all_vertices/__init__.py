"""All-vertex top-k: exact, by reverse push (`push`), or by pruned rows (`pruned`).

`method_selection` chooses among the three. `recall` validates either approximation against an exact
sample.
"""
