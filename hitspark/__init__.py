"""Random-walk proximity on graphs (hitting times, PageRank), in one process or on Spark."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hitspark.api.commands import COMMANDS as _COMMANDS
from hitspark.errors import ConvergenceError as ConvergenceError
from hitspark.errors import HitsparkError as HitsparkError
from hitspark.errors import InputError as InputError

__version__ = "0.1.0"
# The module that defines each public name, which is imported on first access.
_MODULE_BY_NAME = {command.name: "api.functions" for command in _COMMANDS.values()} | {
    "Graph": "api.graph",
    "MarkovChain": "api.markov_chain",
    "Recommender": "algorithms.recommender.model.serving",
    "Relation": "io.relations.relation",
    "entity_graph": "api.entity_graph",
    "load_graph": "api.graph",
    "load_model": "algorithms.embedding.model",
    "load_recommender": "algorithms.recommender.model.serving",
}

if TYPE_CHECKING:
    from hitspark.algorithms.embedding.model import load_model as load_model
    from hitspark.algorithms.recommender.model.serving import Recommender as Recommender
    from hitspark.algorithms.recommender.model.serving import load_recommender as load_recommender
    from hitspark.api.entity_graph import entity_graph as entity_graph
    from hitspark.api.functions import *  # noqa: F403
    from hitspark.api.graph import Graph as Graph
    from hitspark.api.graph import load_graph as load_graph
    from hitspark.api.markov_chain import MarkovChain as MarkovChain
    from hitspark.io.relations.relation import Relation as Relation
else:
    __all__ = sorted([*_MODULE_BY_NAME, "ConvergenceError", "HitsparkError", "InputError"])


def __getattr__(name: str) -> Any:
    # Lazy, because workers and servers import this package too and use only a part of it.
    if name in _MODULE_BY_NAME:
        return getattr(import_module(f"hitspark.{_MODULE_BY_NAME[name]}"), name)
    if name == "ml":
        return import_module("hitspark.ml")
    raise AttributeError(f"module 'hitspark' has no attribute {name!r}")


def __dir__() -> list[str]:
    return globals()["__all__"]
