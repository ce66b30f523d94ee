"""Sweep L1 and L2 with Ray Tune, stopping poor trials early.

    python examples/tune_sweep.py TRAIN.svm VALIDATION.svm

It runs on this machine, or on the cluster that RAY_ADDRESS names.
"""

import argparse
from pathlib import Path

from ray import tune
from ray.tune.schedulers import ASHAScheduler

import raysolve
import raysolve.tune

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("train", help="svmlight files: a path, glob or URI")
parser.add_argument("validation")
parser.add_argument("--trials", type=int, default=16)
parser.add_argument("--workers", type=int, help="for each trial; by default it needs none")
parser.add_argument("--out", type=Path, default=Path("out/sweep"))
arguments = parser.parse_args()

trainable = raysolve.tune.trainable(
    raysolve.read(arguments.train),
    validation=raysolve.read(arguments.validation),
    n_workers=arguments.workers,
    log_dir="raysolve",
)
grid = tune.Tuner(
    trainable,
    param_space={"l1": tune.loguniform(1e-7, 1e-2), "l2": tune.loguniform(1e-7, 1e-1)},
    tune_config=tune.TuneConfig(
        metric="validation_log_loss",
        mode="min",
        num_samples=arguments.trials,
        scheduler=ASHAScheduler(time_attr="epoch", grace_period=2, max_t=100),
        reuse_actors=True,
    ),
    run_config=tune.RunConfig(
        storage_path=str(arguments.out.resolve()),
        checkpoint_config=tune.CheckpointConfig(num_to_keep=1),
    ),
).fit()

best = grid.get_best_result()
raysolve.tune.load(best).save(arguments.out / "best.raysolve")
print(f"Best: {best.config}, with a log loss of {best.metrics['validation_log_loss']:.4f}")
print(f"Model: {arguments.out / 'best.raysolve'}")
print(f"Curves: tensorboard --logdir {grid.experiment_path}")
