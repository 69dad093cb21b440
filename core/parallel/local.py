"""Tasks on local cores: this process works, and helper processes join in once they are up.

Helpers are fresh interpreters that import only this package. They never load the user's script,
so it needs no `__main__` guard. They are kept for later solves, and end when this process does.
"""

import atexit
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from adanrg.core.numerics.compiled import announcer
from adanrg.core.numerics.threads import WorkShare, blas_threads, solving_on_threads
from adanrg.core.parallel.processes import GroupJob, Job, Processes, Report, Value

_BOOTSTRAP = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from adanrg.core.parallel.local import serve; serve()"
)


class _Helper:
    def __init__(self) -> None:
        self.owner = os.getpid()
        self.ready = threading.Event()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Ctrl-C reaches the parent alone, which then ends the helpers: on POSIX, on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.send(sys.path)
        threading.Thread(target=self._await_start, daemon=True).start()

    def _await_start(self) -> None:
        with suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.receive()
            self.ready.set()

    def send(self, message: object) -> None:
        assert self.process.stdin is not None
        pickle.dump(message, self.process.stdin, pickle.HIGHEST_PROTOCOL)
        self.process.stdin.flush()

    def receive(self) -> tuple[str, Any]:
        assert self.process.stdout is not None
        return pickle.load(self.process.stdout)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                if pipe is not None:
                    pipe.close()


_idle: list[_Helper] = []


def _take_helpers(count: int) -> list[_Helper]:
    helpers: list[_Helper] = []
    with suppress(IndexError):
        while len(helpers) < count:
            helper = _idle.pop()
            if helper.owner == os.getpid() and helper.process.poll() is None:
                helpers.append(helper)
    # An embedding host is not an interpreter that could be started again.
    if Path(sys.executable or "").name.lower().startswith("python"):
        with suppress(OSError):
            while len(helpers) < count:
                helpers.append(_Helper())
    return helpers


@atexit.register
def _stop_idle() -> None:
    while _idle:
        if (helper := _idle.pop()).owner == os.getpid():
            helper.stop()


class _Batch:
    """The shared state of one `map`."""

    def __init__(self, job: Job[Any], tasks: Sequence[Any], threads: int) -> None:
        self.job, self.threads = job, threads
        self.waiting = deque(enumerate(tasks))
        self.fractions = [0.0] * len(tasks)
        self.results: dict[int, Any] = {}
        self.errors: list[BaseException] = []

    def take(self) -> tuple[int, Any] | None:
        try:
            return self.waiting.popleft()
        except IndexError:
            return None

    def feed(self, helper: _Helper) -> None:
        """Keep one helper busy until no task is left."""
        while self.waiting and not helper.ready.wait(0.01):
            pass
        try:
            while item := self.take():
                index, task = item
                helper.send((self.job, task, self.threads))
                while (message := helper.receive())[0] == "progress":
                    self.fractions[index] = message[1]
                if message[0] == "error":
                    self.errors.append(message[1])
                    return
                self.results[index] = message[1]
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self.errors.append(
                ChildProcessError(
                    f"a worker process died (status {helper.process.wait()}); "
                    "if memory ran out, lower n_keep or workers"
                )
            )
        except Exception as error:
            self.errors.append(error)


class _PicklerForHelpers(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if getattr(value, "__module__", None) == "__main__":
            raise pickle.PicklingError("a helper does not load the user's script")
        return NotImplemented


def _in_group(job: GroupJob[Value], item: Any, report: Report, work_share: WorkShare) -> Value:
    task, group = item
    with blas_threads(group.size):
        return job(task, group)


class LocalProcesses(Processes):
    def __init__(self, cores: int, node_total: int = 0) -> None:
        self._cores = self.size = self.on_this_host = cores
        self.node_total = node_total

    def in_groups(
        self, job: GroupJob[Value], tasks: Sequence[Any], sizes: Sequence[int]
    ) -> list[Value]:
        """The first process of each group starts helpers of its own."""
        node_total = self.node_total or sum(sizes) * (len(sizes) > 1)
        items = list(zip(tasks, [LocalProcesses(size, node_total) for size in sizes], strict=True))
        return self.map(partial(_in_group, job), items, lambda fraction: None)

    def on_node(self, tasks: int) -> int:
        # Cores beyond the tasks run threads, in the other groups as in this one.
        return -(-(self.node_total or self.size) * self.sharing(tasks) // self.size)

    def can_hand_out(self, task: object) -> bool:
        try:
            _PicklerForHelpers(io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(task)
        except (pickle.PicklingError, AttributeError, TypeError):
            return False
        return True

    def map(self, job: Job[Value], tasks: Sequence[Any], report: Report) -> list[Value]:
        processes = self.sharing(len(tasks))
        batch = _Batch(job, tasks, self._cores // processes)
        item = batch.take()
        helpers = _take_helpers(processes - 1)
        feeders = [threading.Thread(target=batch.feed, args=(h,), daemon=True) for h in helpers]

        def poll(fraction: float | None = None) -> None:
            if batch.errors:
                raise batch.errors[0]
            if item and fraction is not None:
                batch.fractions[item[0]] = fraction
            report(sum(batch.fractions) / len(tasks))

        try:
            for feeder in feeders:
                feeder.start()
            with solving_on_threads(batch.threads):
                while item:
                    batch.results[item[0]] = job(item[1], poll, WorkShare())
                    item = batch.take()
            for feeder in feeders:
                while feeder.is_alive():
                    feeder.join(0.1)
                    poll()
            poll()
        except BaseException:
            batch.waiting.clear()
            for helper in helpers:
                helper.stop()
            raise
        _idle.extend(helpers)
        return [batch.results[index] for index in range(len(tasks))]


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
