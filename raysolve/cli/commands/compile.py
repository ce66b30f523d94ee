"""`raysolve compile`"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from raysolve.cli import warm_up
from raysolve.cli.display.terminal import emit_table, say
from raysolve.cli.options.flags import Quiet
from raysolve.jit.compiler import cache_folder
from raysolve.threads import available_cores


def compile_kernels(quiet: Quiet = False) -> None:
    """Compile the kernels now, so that a first fit does not have to."""
    started = time.perf_counter()
    cache_folder()
    if not quiet:
        say("Compiling the kernels that are not in the cache yet")
    if available_cores() > 1:
        with ThreadPoolExecutor(available_cores()) as pool:
            list(pool.map(_in_new_process, warm_up.JOBS))
    # Processes may overwrite each other's entries, or fail. This mends that, or says why not.
    for job in warm_up.JOBS.values():
        job()
    emit_table([("Cache", cache_folder()), ("Time", f"{time.perf_counter() - started:.1f} s")])


def _in_new_process(job: str) -> None:
    # With -P, nothing is imported from the current folder.
    subprocess.run([sys.executable, "-P", "-m", warm_up.__name__, job], capture_output=True)
