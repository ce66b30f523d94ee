"""The process that owns the private Ray. It is run as a script, and imports nothing of raysolve.

It starts Ray, answers with one line of JSON, and waits for its standard input to close. That
happens however the caller ends, so it can always end Ray's processes and remove their folder.
"""

import json
import os
import shutil
import signal
import sys
import threading
from contextlib import suppress
from typing import TextIO


def serve(cores: int, answer: TextIO) -> None:
    try:
        import ray

        ray.init("local", num_cpus=cores, include_dashboard=False, log_to_driver=False)
        print(json.dumps({"address": ray.get_runtime_context().gcs_address}), file=answer)
    except Exception as error:
        print(json.dumps({"error": f"{type(error).__name__}: {error}"}), file=answer)
    answer.close()
    threading.Event().wait()  # Ray's processes end with the thread that started them


def kill_descendants() -> None:
    """`ray.shutdown` takes seconds, and misses the agents of a Ray that has only just started."""
    import psutil

    host = psutil.Process()
    children = host.children()
    for process in host.children(recursive=True):
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(children, timeout=5)


def main(folder: str, cores: str) -> None:
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # No signal ends `ray.init` while it waits for a process that has died.
        threading.Thread(target=serve, args=(int(cores), answer), daemon=True).start()
        sys.stdin.read()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            kill_descendants()
        finally:
            for _ in range(3):  # a Ray that is still starting may add a file meanwhile
                shutil.rmtree(folder, ignore_errors=True)
            if os.name == "posix":  # agents whose raylet died first are no longer descendants
                os.killpg(os.getpid(), signal.SIGKILL)
            os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
