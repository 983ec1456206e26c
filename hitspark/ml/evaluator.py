"""Recall@k of a model, for Spark's `CrossValidator` and `TrainValidationSplit`."""

from pyspark.ml.evaluation import Evaluator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame, functions

from hitspark.errors import InputError
from hitspark.ml.params import RECOMMENDATIONS_COLUMN, ColumnParams, KeywordParams, make_param


class RecallEvaluator(
    Evaluator,
    ColumnParams,
    KeywordParams,
    DefaultParamsReadable["RecallEvaluator"],
    DefaultParamsWritable,
):
    """Recall@k: the mean over users of |held-out items in the user's top-k| / |held-out items|.

    Each row is a held-out pair, with its user's top-k in the column `recommendations`, which a
    model with `numItems` = k adds. A user without recommendations counts as 0.
    """

    ratingCol = make_param("ratingCol", "The column of ratings. Rows with 0 or less are left out.")

    def __init__(
        self,
        *,
        userCol: str | None = None,
        itemCol: str | None = None,
        ratingCol: str | None = None,
    ) -> None:
        super().__init__()
        self._setDefault(ratingCol="")
        self.setParams(userCol=userCol, itemCol=itemCol, ratingCol=ratingCol)

    def _evaluate(self, dataset: DataFrame) -> float:
        """Return the mean recall@k over the users of `dataset`."""
        if RECOMMENDATIONS_COLUMN not in dataset.columns:
            raise InputError(
                f"the DataFrame has no column {RECOMMENDATIONS_COLUMN}; give the estimator "
                "numItems, so that its transform adds each user's top-k"
            )
        if self.getOrDefault(self.ratingCol):
            dataset = dataset.where(self._get_column(dataset, "ratingCol") > 0)
        user = self._get_column(dataset, "userCol")
        item = self._get_column(dataset, "itemCol")
        is_recommended = functions.array_contains(
            dataset[RECOMMENDATIONS_COLUMN].getField(self.getItemCol()), item
        )
        hit = functions.coalesce(is_recommended.cast("int"), functions.lit(0))
        pairs = dataset.select(user.alias("user"), item.alias("item"), hit.alias("hit")).distinct()
        recalls = pairs.groupBy("user").agg(functions.avg("hit").alias("recall"))
        ((mean_recall,),) = recalls.agg(functions.avg("recall")).collect()
        if mean_recall is None:
            raise InputError("the DataFrame has no held-out rows to evaluate on")
        return mean_recall
