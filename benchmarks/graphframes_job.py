"""The GraphFrames job of `benchmarks.graphframes`. Arguments: JOB EDGES OUTPUT NUMBER..."""

import sys

from pyspark.sql import DataFrame, SparkSession

job_name, path, output_path, *numbers = sys.argv[1:]
spark = SparkSession.builder.getOrCreate()
library = spark._jvm.org.graphframes
edges = spark.read.csv(path, "src long, dst long", sep="\t")

if job_name == "pagerank":
    steps, *sources = map(int, numbers)
    arcs = edges.union(edges.select("dst", "src"))
    ids = spark.sparkContext._gateway.new_array(spark._jvm.Object, len(sources))
    ids[:] = sources
    method = library.GraphFrame.fromEdges(arcs._jdf).parallelPersonalizedPageRank()
    result = method.resetProbability(0.15).sourceIds(ids).maxIter(steps).run().vertices()
else:
    walks, length, batch, max_neighbors = map(int, numbers)
    method = library.rw.RandomWalkWithRestart().setRestartProbability(0.0)
    method.onGraph(library.GraphFrame.fromEdges(edges._jdf)).setTemporaryPrefix(
        f"{output_path}-batches"
    )
    method.setNumWalksPerNode(walks).setBatchSize(batch).setNumBatches(length // batch)
    result = method.setMaxNbrsPerVertex(max_neighbors).run()
DataFrame(result, spark).write.parquet(output_path)
