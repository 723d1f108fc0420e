"""How many threads torch gets."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import torch

from irs_torch.utils.terminal import Progress

T = TypeVar("T")

# Below this many entries of W, threads mostly wait for each other, and on a busy machine they wait
# for far longer than the work takes.
_WORTH_THREADS = 2**14
# More jobs than this at once would only contend for the GIL.
_MOST_JOBS = 3
_AT_IMPORT = torch.get_num_threads()
_LOCK = threading.Lock()


def _is_free(entries: int) -> bool:
    """Whether the work is too small for torch's threads, and the user has not chosen a number."""
    now = torch.get_num_threads()
    is_chosen = now != _AT_IMPORT or os.environ.keys() & {"OMP_NUM_THREADS", "MKL_NUM_THREADS"}
    return entries < _WORTH_THREADS and now > 1 and not is_chosen


@contextmanager
def threads_for(entries: int) -> Iterator[None]:
    """One thread for small work, unless the user has chosen a number. Other threads keep theirs."""
    with _LOCK:
        before = torch.get_num_threads()
    if not _is_free(entries):
        yield
        return
    with _LOCK:
        torch.set_num_threads(1)
        # That call also set the default for new threads. Restore it from a throwaway thread.
        helper = threading.Thread(target=torch.set_num_threads, args=(before,))
        helper.start()
        helper.join()
    try:
        yield
    finally:
        torch.set_num_threads(before)


def side_by_side(
    jobs: Sequence[Callable[[Progress], T]],
    entries: int,
    label: str,
    progress: Progress,
    in_turn: bool = False,
) -> list[T]:
    """Run small jobs on a core each, which is quicker than threading every operation.

    Large ones run in turn. Either way, ``progress`` gets their combined count.
    """
    counts, is_over = [(0, 0)] * len(jobs), False

    def report(index: int, _: str, done: int, total: int) -> None:
        if is_over:
            raise CancelledError
        counts[index] = done, total
        progress(label, sum(x for x, _ in counts), total * len(jobs))

    if in_turn or len(jobs) < 2 or not _is_free(entries):
        return [job(partial(report, index)) for index, job in enumerate(jobs)]

    def alone(index: int) -> T:
        with threads_for(entries):
            return jobs[index](partial(report, index))

    with ThreadPoolExecutor(min(_AT_IMPORT, _MOST_JOBS)) as pool:
        try:
            started = [pool.submit(alone, index) for index in range(len(jobs))]
            return [job.result() for job in started]
        finally:
            # After an error or Ctrl-C, jobs stop at their next report.
            is_over = True
            pool.shutdown(cancel_futures=True)
