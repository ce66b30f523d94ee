# The image for kuberay-job.yaml. From the top of the repository:
#
#   make wheel && docker build --file configs/cluster/Dockerfile --tag YOUR_REGISTRY/raysolve:0.1.0 .
FROM rayproject/ray:2.61.0-py311
COPY dist/raysolve-0.1.0-py3-none-any.whl configs/cluster/constraints.txt examples/cluster_train.py ./
RUN pip install --no-cache-dir --constraint constraints.txt raysolve-0.1.0-py3-none-any.whl
# The kernels serve only this model of CPU. Build on the nodes' kind of machine, or each pod
# compiles again in its first fit.
RUN raysolve compile
