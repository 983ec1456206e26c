"""Classes of optional or slow-to-import packages, for annotations and `isinstance`.

A type checker sees the real classes. At run time each is a proxy that imports nothing: an object
can be an instance only if its package is in `sys.modules` already.
"""

import sys
from typing import TYPE_CHECKING, Any

__all__ = [
    "NetworkxGraph",
    "PandasFrame",
    "PandasSeries",
    "SparkFrame",
    "SparkSession",
    "SparseArray",
    "SparseMatrix",
]

if TYPE_CHECKING:
    from networkx import Graph as NetworkxGraph
    from pandas import DataFrame as PandasFrame
    from pandas import Series as PandasSeries
    from pyspark.sql import DataFrame as SparkFrame
    from pyspark.sql import SparkSession
    from scipy.sparse import sparray as SparseArray  # noqa: N812
    from scipy.sparse import spmatrix as SparseMatrix  # noqa: N812
else:

    class _ProxyType(type):
        """The metaclass of a proxy, whose `isinstance` check delegates to the real class."""

        def __instancecheck__(cls, instance: object) -> bool:
            modules = (sys.modules.get(name) for name in cls.module_names)
            return any(
                isinstance(instance, getattr(module, cls.__name__, ())) for module in modules
            )

    def _create_proxy(module: str, name: str, *other_modules: str) -> type:
        """Return a proxy for the class `name`, as defined in `module` or in `other_modules`."""
        return _ProxyType(
            name, (), {"__module__": module, "module_names": (module, *other_modules)}
        )

    NetworkxGraph = _create_proxy("networkx", "Graph")
    PandasFrame = _create_proxy("pandas", "DataFrame")
    PandasSeries = _create_proxy("pandas", "Series")
    SparkFrame = _create_proxy("pyspark.sql", "DataFrame", "pyspark.sql.connect.dataframe")
    SparkSession = _create_proxy("pyspark.sql", "SparkSession", "pyspark.sql.connect.session")
    SparseArray = _create_proxy("scipy.sparse", "sparray")
    SparseMatrix = _create_proxy("scipy.sparse", "spmatrix")


def is_weight_series(series: Any) -> bool:
    """Return whether a pandas Series appears to hold weights indexed by id, rather than ids."""
    has_id_index = series.index.name is not None or series.index.dtype.kind not in "iu"
    is_id_column = series.name is not None and series.dtype.kind != "f" and not has_id_index
    has_default_index = series.index.equals(series.reset_index(drop=True).index)
    return series.dtype.kind in "iuf" and not (is_id_column or has_default_index)
