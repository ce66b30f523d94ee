"""Two Ray workers against Spark MLlib on two cores, from one svmlight file to a fitted model.

    python benchmarks/spark.py [WORKLOAD ...]

It needs pyspark and Java (Debian's default-jre-headless). Both engines are started and warmed up
first. raysolve stops by its own proof of 1e-6. Spark is told beforehand how many iterations get
it there. If it is not there within its limit, that run is timed, and the ratio is a lower bound.
"""

import os
import sys
import time

import numpy as np
from loading import svmlight_file
from pyspark.ml.classification import LogisticRegression
from pyspark.sql import SparkSession

import raysolve

TARGET = 1e-6
MOST_ITERATIONS = {"late": 300, "clicks": 40}


def timed(fit, *arguments):
    started = time.perf_counter()
    result = fit(*arguments)
    return time.perf_counter() - started, result


def race(spark, name):
    path = str(svmlight_file(name, None))
    exact = raysolve.solve(raysolve.read(path), tol=1e-9)

    def ours():
        return raysolve.solve(raysolve.read(path), n_workers=2, n_threads=1)

    def theirs(iterations):
        rows = spark.read.format("libsvm").option("numFeatures", exact.coef.size).load(path)
        settings = {"regParam": 1 / exact.n_samples, "standardization": False, "tol": 1e-9}
        model = LogisticRegression(maxIter=iterations, **settings).fit(rows)
        return np.array(model.summary.objectiveHistory) / exact.objective - 1

    spark_seconds, errors = timed(theirs, needed := MOST_ITERATIONS[name])
    if errors[-1] <= TARGET:
        spark_seconds, errors = timed(theirs, needed := int(np.argmax(errors <= TARGET)))
    ours()
    seconds, result = timed(ours)
    print(
        f"{name}: raysolve {seconds:.1f} s ({result.history[-1].rounds} rounds, to "
        f"{result.objective / exact.objective - 1:.0e}); Spark {spark_seconds:.1f} s "
        f"({needed} iterations, to {errors[-1]:.1e}); {spark_seconds / seconds:.1f}x",
        flush=True,
    )


if __name__ == "__main__":
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.ui.showConsoleProgress", "false")
    with builder.config("spark.driver.memory", "8g").getOrCreate() as session:
        session.sparkContext.setLogLevel("ERROR")
        for workload in sys.argv[1:] or MOST_ITERATIONS:
            race(session, workload)
