"""The column roles of each kind of input, and the option that selects each role's column."""

Roles = tuple[str, ...]
EDGE_ROLES: Roles = ("src", "dst")  # also for lists of pairs
VERTEX_ROLES: Roles = ("vertex",)
LABEL_ROLES: Roles = ("vertex", "label")
SEED_SET_ROLES: Roles = ("set", "vertex")
ATTRIBUTE_ROLES: Roles = ("vertex", "attribute")
KEPT_PREFIX = "kept:"  # starts the role of a column that is passed through

OPTION_BY_ROLE = {
    "src": "src",
    "dst": "dst",
    "weight": "weight",
    "time": "time",
    "vertex": "id_column",
    "label": "label_column",
    "attribute": "label_column",
    "set": "set_column",
    "score": "score_column",
}
