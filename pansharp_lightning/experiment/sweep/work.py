"""The run of one job, in the job's own processes, with the records that a sweep keeps of it."""

import logging
import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from filelock import Timeout

from pansharp_lightning.errors import PansharpError, UserError
from pansharp_lightning.experiment.resume import resumed_config
from pansharp_lightning.experiment.sweep.jobs import Job, JobFolder

log = logging.getLogger(__name__)


def do_job(path: Path) -> dict[str, Any] | None:
    """Begin or continue the job that `path` was assigned, and return its metrics unless it was finished."""
    folder = JobFolder(path)
    job = folder.job if folder.is_job else None
    if job is None or job.config is None:
        raise UserError(f"{path} holds no job that can run. Repeat the command of its sweep.")
    with _in_turn(folder) if _leads() else nullcontext():
        if folder.finished:
            return None
        if _leads():
            log.info("\nJob %s: %s", path.name, " ".join(job.overrides))
        try:
            return _checked(job.config, folder)()
        except Exception as error:
            known = isinstance(error, PansharpError)
            if folder.failure is None:  # of several processes, the first to fail has the cause
                text = str(error) if known else "".join(traceback.format_exception_only(error)).strip()
                folder.fail(text, error.exit_status if isinstance(error, PansharpError) else 1)
            raise


def resume_run(path: Path, overrides: Sequence[str]) -> dict[str, Any] | None:
    """Continue any run. One that is a job of a sweep stays known to it by its true settings."""
    config, folder = resumed_config(path, overrides), JobFolder(path)
    run = _checked(config, folder)
    if overrides and _leads() and folder.is_job and (before := folder.job):
        changed = {one.partition("=")[0] for one in overrides}
        kept = [one for one in before.overrides if one.partition("=")[0] not in changed]
        folder.assign(
            Job([*kept, *overrides], {**config, "model": (before.config or config)["model"]}), folder.sweep
        )
    return run()


def _checked(config: Mapping[str, Any], folder: JobFolder) -> Callable[[], dict[str, Any] | None]:
    from pansharp_lightning.experiment.run import Run  # slow, and a sweep's own process needs none of it

    run = Run(config, folder.path, group=folder.sweep if folder.is_job else None, resume=True)

    def finish() -> dict[str, Any] | None:
        if metrics := run():
            folder.forget_failure()
        return metrics

    return finish


def _leads() -> bool:
    return all(
        os.environ.get(rank, "0") == "0" for rank in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


@contextmanager
def _in_turn(folder: JobFolder) -> Iterator[None]:
    lock = folder.lock()
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Another process is doing job %s. Waiting for it.", folder.path.name)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
