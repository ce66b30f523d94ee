"""Loading tables in one process: the time for wide ones, and the memory for long ones.

    python benchmarks/tables.py [wide] [memory]

A long table is loaded in a new process, whose data segment may grow by no more than twice the
finished matrix and `ALLOWANCE`. It needs Linux.
"""

import argparse
import multiprocessing
import resource
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from costs import matrix_bytes, medians, resident_bytes
from sources import flight_table

from raysolve import DataWarning
from raysolve.data import load, read

ALLOWANCE = 200e6
WORDS = np.array(["north", "south", "east", "west"])
CELLS = {
    "decimals": lambda rng, shape: rng.normal(size=shape).round(4),
    "counts": lambda rng, shape: rng.integers(0, 3, shape),
    "words": lambda rng, shape: rng.choice(WORDS, shape),
}


def wide(folder):
    print("| 20 rows of | columns | pandas | raysolve | ratio |\n| --- | --- | --- | --- | --- |")
    path = folder / "wide.csv"
    for kind, draw in CELLS.items():
        for width in (10_000, 100_000):
            table = pd.DataFrame(draw(np.random.default_rng(0), (20, width))).add_prefix("c")
            table.assign(y=np.arange(20) % 2).to_csv(path, index=False)
            readers = lambda: pd.read_csv(path), lambda: load(read(path, target="y"))
            theirs, ours = medians(*readers, repeats=3)
            print(f"| {kind} | {width:,} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.1f}x |")


def long_tables():
    flights = flight_table().drop(columns="date").rename(columns={"arr_delay": "y"})
    yield "flights", pa.Table.from_pandas(flights, preserve_index=False)
    numbers = CELLS["decimals"](np.random.default_rng(0), (50, 100_000))
    yield "decimals", pa.table(list(numbers), ["y", *(f"c{k}" for k in range(1, 50))])


def loaded_bytes(path):
    return matrix_bytes(load(read(path, target="y")).X)


def arrow_bytes(path):
    return (pyarrow.csv.read_csv if path.suffix == ".csv" else pq.read_table)(path).nbytes


def peak_growth(reader, small, path, cap):
    """In resident bytes, from a process that has read a small file."""
    reader(small)
    before = resident_bytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (resident_bytes("VmData") + int(cap),) * 2)
    reader(path)
    return resident_bytes("VmHWM") - before


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def memory(folder):
    print("| table | rows | file | matrix | cap | peak | pyarrow's peak |\n|" + " --- |" * 7)
    for name, table in long_tables():
        for suffix, write in (("csv", pyarrow.csv.write_csv), ("parquet", pq.write_table)):
            small, path = folder / f"small.{suffix}", folder / f"long.{suffix}"
            write(table[:1000], small)
            for copies in (1, 10):
                write(pa.concat_tables([table] * copies), path)
                matrix = in_new_process(loaded_bytes, path)
                cap = 2 * matrix + ALLOWANCE
                ours = in_new_process(peak_growth, loaded_bytes, small, path, cap)
                arrows = in_new_process(peak_growth, arrow_bytes, small, path, None)
                sizes = path.stat().st_size, matrix, cap, ours, arrows
                cells = " | ".join(f"{size / 1e6:,.0f} MB" for size in sizes)
                print(f"| {name}.{suffix} | {copies * len(table):,} | {cells} |", flush=True)


if __name__ == "__main__":
    parts = {"wide": wide, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=" or ".join(parts))
    warnings.simplefilter("ignore", DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().names or parts:
            parts[name](Path(folder))
