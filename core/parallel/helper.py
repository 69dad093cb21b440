"""The program of a helper process: take tasks from the parent's pipe until that closes."""

import os
import pickle
import queue
import threading
from typing import Any

from adanrg.core.numerics.compiled import announcer
from adanrg.core.numerics.threads import solving_on_threads
from adanrg.core.parallel.work_share import WorkShare


def serve() -> None:
    announcer.disabled = True
    # Anything that a library prints must stay out of the pipe.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    # On Windows, loading a Fortran library hangs while another thread reads standard input.
    requests = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def reply(kind: str, value: object) -> None:
        try:
            replies.write(pickle.dumps((kind, value), pickle.HIGHEST_PROTOCOL))
            replies.flush()
        except BrokenPipeError:
            os._exit(0)

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(requests))
        finally:
            # The parent is gone, perhaps killed: stop even in the middle of a task.
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    reply("ready", None)
    while True:
        job, task, threads = tasks.get()
        try:
            with solving_on_threads(threads):
                reply(
                    "result", job(task, lambda fraction: reply("progress", fraction), WorkShare())
                )
        except Exception as error:
            reply("error", error)
