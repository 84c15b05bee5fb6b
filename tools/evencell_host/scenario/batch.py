"""Several runs at once, under a progress bar."""

import multiprocessing
import os
import signal
from collections.abc import Callable, MutableSequence, Sequence
from functools import partial
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import Progress

_Result = TypeVar("_Result")
Report = Callable[[float], None]  # takes the share of a job that is done

_REFRESH_S = 0.2
_shares: MutableSequence[float] = []  # in a worker: where each job reports to the parent


def run_jobs(title: str, jobs: Sequence[Callable[[Report], _Result]], workers: int | None) -> list[_Result]:
    """The jobs' results in order. With no count of workers, every processor gets one."""
    workers = min(workers or os.cpu_count() or 1, len(jobs))
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False) as bar:
        show = partial(bar.update, bar.add_task(title, total=len(jobs)))
        if workers > 1:
            return _run_in_pool(jobs, workers, lambda done: show(completed=done))
        results: list[_Result] = []
        for job in jobs:
            results.append(job(lambda share: show(completed=len(results) + share)))
        return results


def _run_in_pool(jobs: Sequence[Callable[[Report], _Result]], workers: int, report: Report) -> list[_Result]:
    context = multiprocessing.get_context("spawn")
    shares = context.RawArray("d", len(jobs))
    with context.Pool(workers, _start_worker, (shares,)) as pool:
        pending = [pool.apply_async(_work, (index, job)) for index, job in enumerate(jobs)]
        for result in pending:
            while not result.ready():
                result.wait(_REFRESH_S)
                report(sum(shares))
            result.get()  # raises at once, so that the pool drops the other jobs
        return [result.get() for result in pending]


def _start_worker(shares: Any) -> None:
    global _shares
    _shares = shares
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool


def _work(index: int, job: Callable[[Report], _Result]) -> _Result:
    result = job(partial(_shares.__setitem__, index))
    _shares[index] = 1
    return result
