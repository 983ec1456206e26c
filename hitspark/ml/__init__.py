"""The recommender as a `pyspark.ml` estimator, with the API of Spark's ALS."""

from hitspark.ml.estimator import WalkRecommender
from hitspark.ml.evaluator import RecallEvaluator
from hitspark.ml.model import WalkRecommenderModel

__all__ = ["RecallEvaluator", "WalkRecommender", "WalkRecommenderModel"]

# A saved pipeline records its stages' class paths, so they must be the stable public ones.
RecallEvaluator.__module__ = WalkRecommender.__module__ = WalkRecommenderModel.__module__ = __name__
