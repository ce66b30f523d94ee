"""Train on a whole Ray cluster. The files must be at the same path or URI for every node.

    ray submit configs/cluster/aws.yaml examples/cluster_train.py -- 's3://bucket/*.svm' --nodes 4
    ray rsync-down configs/cluster/aws.yaml '~/raysolve-out/' out/

or, through the tunnel that `ray dashboard configs/cluster/aws.yaml` opens:

    ray job submit --working-dir examples -- python cluster_train.py 's3://bucket/*.svm' --nodes 4

The model, the TensorBoard logs and the checkpoint go to --out, a folder on the head or a URI.
Submitting the same command again resumes from the checkpoint.
"""

import argparse

import raysolve

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="+", help="paths, globs or URIs")
parser.add_argument("--target", help="the column of labels, for tables")
parser.add_argument("--l1", type=float, default=0.0)
parser.add_argument("--nodes", type=int, default=1, help="how many to wait for")
# A job's own working directory is temporary, so the default is outside it.
parser.add_argument("--out", default="~/raysolve-out", help="a folder or a URI")
arguments = parser.parse_args()
out = arguments.out.rstrip("/")


def show(record):
    print(
        f"epoch {record.epoch}: objective {record.objective:.8f}, gap {record.gap:.1e}", flush=True
    )


result = raysolve.solve(
    raysolve.read(arguments.data, target=arguments.target),
    l1=arguments.l1,
    n_workers="auto",
    cluster=raysolve.ClusterOptions(
        address="auto", min_nodes=arguments.nodes, placement_timeout=600
    ),
    log_dir=f"{out}/logs",
    checkpoint_dir=f"{out}/checkpoint",
    callback=show,
)
result.save(f"{out}/model.raysolve")
print(f"{result.message} {result.n_samples} rows on {result.settings['n_workers']} nodes.")
print("Saved model.raysolve")
