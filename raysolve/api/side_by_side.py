"""Several fits on one matrix, which is checked and laid out once. They run one to a thread."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from raysolve.api.inputs import labelled
from raysolve.api.options import checked_fit_options
from raysolve.api.planning import open_fit, plan_fit
from raysolve.api.session import Monitoring, Session
from raysolve.engine.executor import LocalExecutor
from raysolve.model.result import Result
from raysolve.threads import Threads
from raysolve.tracking.records import EpochRecord


def solve_side_by_side(X: Any, problems: Sequence[Mapping[str, Any]]) -> list[Result]:
    """A result for each set of `solve`'s arguments, in this process and with no warning.

    They may differ in `y`, `sample_weight`, `offset`, `init` and the penalty's strengths.
    """
    options = [checked_fit_options(problem) for problem in problems]
    with open_fit(X, problems[0]["y"], options[0]) as (executor, features, task):
        assert isinstance(executor, LocalExecutor)
        [shard], pool = executor.shards(features, task), executor.threads
        shard = replace(shard, shared={})
        results: dict[int, Result] = {}

        def stop_on_ctrl_c(_: EpochRecord) -> None:
            if pool.cancelled[0]:
                raise StopIteration

        def fit(index: int, threads: Threads) -> None:
            own = options[index]
            given = own.model.row_values(problems[index]["y"])
            data = labelled(executor.data.matrix, given, own.loss)
            alone = LocalExecutor(data, threads)
            alone.adopt(features, [replace(shard, **data.values._asdict())])
            planned = plan_fit(alone, threads, own, features=features)
            monitoring = Monitoring(time.perf_counter(), callback=stop_on_ctrl_c, internal=True)
            results[index] = Session(*planned, monitoring).fit()

        def take_turns(_: int) -> None:
            with Threads(1) as thread:
                while (index := next(turns)) < len(problems) and not pool.cancelled[0]:
                    fit(index, thread)

        # Those that would leave threads idle in a last round get all of them instead. So does
        # the first on dense data, since it may form a matrix that the others use.
        first = len(problems) % pool.count
        if not first and shard.rows.columns is None:
            first = 1
        for index in range(first):
            fit(index, pool)
        turns = count(first)
        pool.run(take_turns)
    return [results[index] for index in range(len(problems))]
