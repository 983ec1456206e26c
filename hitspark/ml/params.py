"""The parameters that the estimator, its model and the evaluator share."""

from typing import Any, Self

from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasPredictionCol
from pyspark.sql import Column, DataFrame

from hitspark.errors import InputError, quote_value
from hitspark.limits import check_keywords
from hitspark.ml.ids import encode_id_column

RECOMMENDATIONS_COLUMN = "recommendations"  # ALS's name for the column


def make_param(name: str, doc: str, converter: Any = TypeConverters.toString) -> Param[Any]:
    """Return a class-level `Param` with the help text `doc`."""
    return Param(Params._dummy(), name, doc, converter)


class KeywordParams(Params):
    """A mixin that adds `setParams`."""

    def setParams(self, **values: Any) -> Self:
        """Set the params passed by keyword, skipping those that are None."""
        check_keywords("setParams()", values, [param.name for param in self.params])
        return self._set(**{name: value for name, value in values.items() if value is not None})


class ColumnParams(Params):
    """The params that name the user and item columns."""

    userCol = make_param("userCol", "The column of users, which are integers, strings or bytes.")
    itemCol = make_param("itemCol", "The column of items, which are integers, strings or bytes.")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(userCol="user", itemCol="item")

    def getUserCol(self) -> str:
        return self.getOrDefault(self.userCol)

    def getItemCol(self) -> str:
        return self.getOrDefault(self.itemCol)

    def setUserCol(self, value: str) -> Self:
        return self._set(userCol=value)

    def setItemCol(self, value: str) -> Self:
        return self._set(itemCol=value)

    def _get_column(self, dataset: DataFrame, param_name: str) -> Column:
        """Return the column that the param `param_name` names, or raise InputError."""
        name = self.getOrDefault(param_name)
        if name.lower() not in map(str.lower, dataset.columns):
            raise InputError(
                f"the DataFrame has no column {quote_value(name)} for {param_name}; its columns "
                f"are {', '.join(map(quote_value, dataset.columns))}"
            )
        return dataset[f"`{name.replace('`', '``')}`"]

    def _get_column_type(self, dataset: DataFrame, param_name: str) -> str:
        """Return the SQL type of the column that the param `param_name` names."""
        return dataset.select(self._get_column(dataset, param_name)).dtypes[0][1]

    def _get_encoded_ids(self, dataset: DataFrame, param_name: str) -> Column:
        """Return the id column that the param `param_name` names, as the recommender's strings."""
        return encode_id_column(
            self._get_column(dataset, param_name), self._get_column_type(dataset, param_name)
        )


class PairParams(ColumnParams, HasPredictionCol):
    """The params that control what `transform` adds to (user, item) rows."""

    coldStartStrategy = make_param(
        "coldStartStrategy", "What transform does with an unknown user or item: nan or drop."
    )
    numItems = make_param(
        "numItems",
        "If above 0, transform also adds each user's top numItems items, for RecallEvaluator.",
        TypeConverters.toInt,
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(coldStartStrategy="nan", numItems=0)

    def getColdStartStrategy(self) -> str:
        return self.getOrDefault(self.coldStartStrategy)

    def getNumItems(self) -> int:
        return self.getOrDefault(self.numItems)

    def setPredictionCol(self, value: str) -> Self:
        return self._set(predictionCol=value)

    def setColdStartStrategy(self, value: str) -> Self:
        return self._set(coldStartStrategy=value)

    def setNumItems(self, value: int) -> Self:
        return self._set(numItems=value)
