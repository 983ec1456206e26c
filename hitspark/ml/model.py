"""A fitted recommender as a `pyspark.ml` model."""

import atexit
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml import Model
from pyspark.ml.util import (
    DefaultParamsReader,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)
from pyspark.sql import Column, DataFrame, SparkSession, functions, types

from hitspark.algorithms.recommender.model.audiences import recommend_users_for_items
from hitspark.algorithms.recommender.model.batch_inference import (
    NestedBatchRecommender,
    QueryBatch,
    score_id_pairs,
)
from hitspark.algorithms.recommender.model.format import ARRAYS_FILE, RECOMMENDER_MANIFEST_FILE
from hitspark.algorithms.recommender.model.id_index import IdIndex
from hitspark.algorithms.recommender.model.tables import SavedRecommender
from hitspark.engine.results import Result
from hitspark.errors import InputError
from hitspark.filesystem.files import Location
from hitspark.ids import TEXT, combine_chunks
from hitspark.limits import check_choice, check_count
from hitspark.ml.ids import decode_id_column
from hitspark.ml.params import RECOMMENDATIONS_COLUMN, PairParams
from hitspark.runners.frames import to_arrow
from hitspark.runners.launcher import Launcher
from hitspark.runners.session import resolve_spark_path


def reserve_scratch_directory(spark: SparkSession) -> Location:
    """Return a scratch path that lasts until exit, since DataFrames are evaluated lazily."""
    directory = Launcher.from_session(spark).get_runner(fits=True).make_scratch_path()
    atexit.register(directory.remove_if_exists)
    return directory


class WalkRecommenderModel(Model, PairParams, MLReadable["WalkRecommenderModel"], MLWritable):
    """The model that `WalkRecommender` fits. `load_recommender` can also open a saved one.

    `folder` is the recommender's directory, and `id_types` has the SQL types of the user and item
    columns.
    """

    def __init__(self, spark: SparkSession, folder: Location, id_types: list[str]) -> None:
        super().__init__()
        self._spark = spark
        self._saved = SavedRecommender.from_location(folder)
        self._id_types = id_types

    def recommendForAllUsers(self, numItems: int) -> DataFrame:
        """Return each user's top `numItems` unseen items, as an array of (item, rating) structs."""
        return self._recommend_for_users(range(self._saved.manifest.users), numItems)

    def recommendForUserSubset(self, dataset: DataFrame, numItems: int) -> DataFrame:
        """Return the top `numItems` items of each user in `dataset`, omitting unknown users."""
        users = self._find_known_indices(dataset, "userCol", self._saved.tables.users)
        return self._recommend_for_users(users, numItems)

    def recommendForAllItems(self, numUsers: int) -> DataFrame:
        """Return each item's top `numUsers` users who have not seen it and whose walks reach it."""
        return self._recommend_for_items(np.arange(self._saved.manifest.items), numUsers)

    def recommendForItemSubset(self, dataset: DataFrame, numUsers: int) -> DataFrame:
        """Return the top `numUsers` users of each item in `dataset`, omitting unknown items."""
        items = self._find_known_indices(dataset, "itemCol", self._saved.tables.items)
        return self._recommend_for_items(items, numUsers)

    def _find_known_indices(
        self, dataset: DataFrame, param_name: str, id_index: IdIndex
    ) -> np.ndarray:
        """Return the sorted distinct indices of the known ids in the column `param_name` names."""
        ids = to_arrow(dataset.select(self._get_encoded_ids(dataset, param_name)).distinct())
        indices = id_index.find_column(combine_chunks(ids.column(0)).cast(TEXT))
        return np.unique(indices[indices >= 0])

    def _recommend_for_users(self, users: np.ndarray | range, top: int) -> DataFrame:
        """Return the `top` items of the user indices `users`, in ALS's schema."""
        check_count("numItems", top)
        runner = Launcher.from_session(self._spark).get_runner(fits=True)
        result = NestedBatchRecommender(self._saved, top).run(runner, QueryBatch(users), None)
        return self._to_als_schema(result, query_param="userCol", result_param="itemCol")

    def _recommend_for_items(self, items: np.ndarray, top: int) -> DataFrame:
        """Return the `top` users of the item indices `items`, in ALS's schema."""
        check_count("numUsers", top)
        runner = Launcher.from_session(self._spark).get_runner(fits=True)
        result = recommend_users_for_items(runner, self._saved, items, top)
        return self._to_als_schema(result, query_param="itemCol", result_param="userCol")

    def _to_als_schema(self, result: Result, query_param: str, result_param: str) -> DataFrame:
        """Return the nested `result` with the column names and id types of the training data.

        `query_param` and `result_param` are "userCol" and "itemCol", in either order.
        """
        id_types = dict(zip(("userCol", "itemCol"), self._id_types, strict=True))

        def decode_ids(ids: Column, param_name: str) -> Column:
            return decode_id_column(ids, id_types[param_name]).alias(self.getOrDefault(param_name))

        def convert_pair(pair: Column) -> Column:
            rating = pair["score"].cast("float").alias("rating")
            return functions.struct(decode_ids(pair["id"], result_param), rating)

        rows = result.to_spark(self._spark)
        return rows.select(
            decode_ids(rows["query"], query_param),
            functions.transform(rows["list"], convert_pair).alias(RECOMMENDATIONS_COLUMN),
        )

    def _transform(self, dataset: DataFrame) -> DataFrame:
        """Add the score of each (user, item) row, and the user's top-k if `numItems` is set."""
        check_choice("coldStartStrategy", self.getColdStartStrategy(), ("nan", "drop"))
        if self.getPredictionCol() in dataset.columns:
            raise InputError(f"the column {self.getPredictionCol()} exists; set predictionCol")
        if self.getNumItems():
            dataset = self._add_recommendations(dataset)
        saved = self._saved  # so that the UDF does not capture the Spark session

        def score_pairs(users: Any, items: Any) -> Any:
            user_ids, item_ids = (
                combine_chunks(pa.array(series, TEXT, from_pandas=True))
                for series in (users, items)
            )
            return type(users)(score_id_pairs(saved.tables, user_ids, item_ids).astype(np.float32))

        score_pairs.__annotations__ = {}  # Spark would infer the UDF type from them
        score_udf = functions.pandas_udf(score_pairs, types.FloatType())  # type: ignore[call-overload]
        scores = score_udf(
            self._get_encoded_ids(dataset, "userCol"), self._get_encoded_ids(dataset, "itemCol")
        )
        # Arrow converts NaN to null.
        scores = functions.coalesce(scores, functions.lit(float("nan")).cast("float"))
        scored = dataset.withColumn(self.getPredictionCol(), scores)
        if self.getColdStartStrategy() == "drop":
            return scored.where(~functions.isnan(self._get_column(scored, "predictionCol")))
        return scored

    def _add_recommendations(self, dataset: DataFrame) -> DataFrame:
        """Return `dataset` with a column that has the top `numItems` items of each row's user."""
        if RECOMMENDATIONS_COLUMN in dataset.columns:
            raise InputError(
                f"the column {RECOMMENDATIONS_COLUMN} exists; rename it, or leave out numItems"
            )
        top_k = self.recommendForUserSubset(dataset, self.getNumItems())
        user_ids = self._get_encoded_ids(dataset, "userCol")
        is_same_user = user_ids == self._get_encoded_ids(top_k, "userCol")
        return dataset.join(top_k, is_same_user, "left").select(
            dataset["*"], top_k[RECOMMENDATIONS_COLUMN]
        )

    def write(self) -> MLWriter:
        return _ModelWriter(self)

    @classmethod
    def read(cls) -> MLReader[WalkRecommenderModel]:
        return _ModelReader()


def _copy_model_files(source: Location, destination: Location) -> Location:
    """Copy a recommender's files to the directory `destination`, and return that."""
    destination.make_directory()
    # The manifest is copied last, since it marks the model as complete.
    for name in (ARRAYS_FILE, RECOMMENDER_MANIFEST_FILE):
        (source / name).copy(destination / name)
    return destination


class _ModelWriter(MLWriter):
    """Writes Spark's metadata and the recommender's files to one directory."""

    def __init__(self, model: WalkRecommenderModel) -> None:
        super().__init__()
        self._model = model

    def saveImpl(self, path: str) -> None:
        model = self._model
        spark = self._model._spark
        DefaultParamsWriter.saveMetadata(model, path, spark, {"idTypes": model._id_types})
        _copy_model_files(
            model._saved.directory, Location.from_path(resolve_spark_path(spark, path))
        )


class _ModelReader(MLReader[WalkRecommenderModel]):
    """Loads a model from a scratch copy, so that it can be saved back to the same path."""

    def load(self, path: str) -> WalkRecommenderModel:
        spark = self.sparkSession
        metadata = DefaultParamsReader.loadMetadata(path, spark)
        saved = SavedRecommender.from_location(Location.from_path(resolve_spark_path(spark, path)))
        model = WalkRecommenderModel(
            spark,
            _copy_model_files(saved.directory, reserve_scratch_directory(spark)),
            metadata["idTypes"],
        )
        model._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(model, metadata)
        return model
