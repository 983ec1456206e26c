"""`fit-links` as a `pyspark.ml` estimator."""

from typing import Self

from pyspark.ml import Estimator
from pyspark.ml.param import TypeConverters
from pyspark.ml.param.shared import HasSeed
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import Column, DataFrame

from hitspark import defaults
from hitspark.api.fit_links import fit_links
from hitspark.errors import BadRowsError, InputError
from hitspark.limits import check_choice
from hitspark.ml.model import WalkRecommenderModel, reserve_scratch_directory
from hitspark.ml.params import KeywordParams, PairParams, make_param


class WalkRecommender(
    Estimator[WalkRecommenderModel],
    PairParams,
    HasSeed,
    KeywordParams,
    DefaultParamsReadable["WalkRecommender"],
    DefaultParamsWritable,
):
    """A collaborative filtering estimator that replaces `pyspark.ml.recommendation.ALS`.

    It selects its hyperparameters on a validation split. A rating is a weight, and a rating of 0 or
    less marks an item as seen but not liked.
    """

    ratingCol = make_param("ratingCol", "The column of weights. Without it, every weight is 1.")
    timeCol = make_param("timeCol", "The optional column of timestamps.")
    keep = make_param("keep", "The entries per item row, as in fit_links.", TypeConverters.toInt)
    nextItem = make_param(
        "nextItem",
        "Whether to fit for next-item prediction. It needs timeCol.",
        TypeConverters.toBoolean,
    )
    allowSeen = make_param(
        "allowSeen", "Whether seen items may be recommended again.", TypeConverters.toBoolean
    )

    def __init__(
        self,
        *,
        userCol: str | None = None,
        itemCol: str | None = None,
        ratingCol: str | None = None,
        timeCol: str | None = None,
        predictionCol: str | None = None,
        coldStartStrategy: str | None = None,
        keep: int | None = None,
        seed: int | None = None,
        numItems: int | None = None,
        nextItem: bool | None = None,
        allowSeen: bool | None = None,
    ) -> None:
        arguments = dict(locals())
        super().__init__()
        self._setDefault(ratingCol="", timeCol="", keep=0, seed=defaults.RANDOM_SEED)
        self._setDefault(nextItem=False, allowSeen=False)
        self.setParams(**{param.name: arguments[param.name] for param in self.params})

    def getRatingCol(self) -> str:
        return self.getOrDefault(self.ratingCol)

    def getTimeCol(self) -> str:
        return self.getOrDefault(self.timeCol)

    def getNextItem(self) -> bool:
        return self.getOrDefault(self.nextItem)

    def getAllowSeen(self) -> bool:
        return self.getOrDefault(self.allowSeen)

    def setNextItem(self, value: bool) -> Self:
        return self._set(nextItem=value)

    def setAllowSeen(self, value: bool) -> Self:
        return self._set(allowSeen=value)

    def setRatingCol(self, value: str) -> Self:
        return self._set(ratingCol=value)

    def setTimeCol(self, value: str) -> Self:
        return self._set(timeCol=value)

    def setSeed(self, value: int) -> Self:
        return self._set(seed=value)

    def _fit(self, dataset: DataFrame) -> WalkRecommenderModel:
        """Run `fit_links` on `dataset`, and return the model, which is stored in scratch space."""
        check_choice("coldStartStrategy", self.getColdStartStrategy(), ("nan", "drop"))
        columns = {
            "user": self._get_id_column(dataset, "userCol"),
            "item": self._get_id_column(dataset, "itemCol"),
        }
        for role, param_name in (("weight", "ratingCol"), ("time", "timeCol")):
            if self.getOrDefault(param_name):
                columns[role] = self._get_column(dataset, param_name)
        if self.getNextItem() and "time" not in columns:
            raise InputError("nextItem needs the order of each user's rows; set timeCol")
        model_directory = reserve_scratch_directory(dataset.sparkSession)
        try:
            fit_links(
                dataset.select(*(column.alias(role) for role, column in columns.items())),
                model_directory,  # type: ignore[arg-type]
                next=self.getNextItem(),
                allow_seen=self.getAllowSeen(),
                keep=self.getOrDefault(self.keep) or None,
                random_seed=self.getSeed() % 2**63,
                bipartite=True,
                undirected=True,
                dislikes=True,
                time="time" if "time" in columns else None,
            )
        except BadRowsError as error:
            raise InputError(f"{error.cause} Leave such rows out first, as with dropna()") from None
        id_types = [
            self._get_column_type(dataset, param_name) for param_name in ("userCol", "itemCol")
        ]
        model = WalkRecommenderModel(dataset.sparkSession, model_directory, id_types)
        model._resetUid(self.uid)  # as in ALS, so that param maps apply to the model too
        return self._copyValues(model)

    def _get_id_column(self, dataset: DataFrame, param_name: str) -> Column:
        """Return an id column. Binary ids are encoded here, as `fit_links` does so irreversibly."""
        if self._get_column_type(dataset, param_name) == "binary":
            return self._get_encoded_ids(dataset, param_name)
        return self._get_column(dataset, param_name)
