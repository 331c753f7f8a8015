"""How `gcb-torch train` ends when it is stopped, or when one of its processes fails."""

import multiprocessing
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning.pytorch import Trainer
from torch.multiprocessing.spawn import ProcessException

from ..training.stopping import TERMINATED
from .console import say


def end_if_stopped(trainer: Trainer) -> None:
    """Lightning forgets a SIGTERM that comes in the last batch of a stage."""
    if trainer.received_sigterm:
        raise SystemExit(TERMINATED)


@contextmanager
def stops_reported(trainer: Trainer) -> Iterator[None]:
    """When the run is stopped or fails, name the checkpoint that it leaves."""
    started = time.time()
    try:
        with _ending_on_sigterm(trainer):
            yield
    except BaseException as error:
        # Spawned processes choose the checkpoints' folder in their own copy of the trainer.
        usual = Path(
            getattr(trainer.logger, "log_dir", None) or trainer.default_root_dir, "checkpoints"
        )
        folders = [getattr(each, "dirpath", None) for each in trainer.checkpoint_callbacks]
        paths = [path for each in folders for path in Path(each or usual).glob("*.ckpt")]
        newest = max(paths, key=lambda path: path.stat().st_mtime, default=None)
        if trainer.is_global_zero and newest and newest.stat().st_mtime >= started:
            say(f"note: the run ended early; to resume it, add --ckpt_path {newest}")
        if isinstance(error, ProcessException):
            last_line = str(error).strip().splitlines()[-1]
            raise ValueError(f"a training process failed: {last_line}") from error
        raise


@contextmanager
def _ending_on_sigterm(trainer: Trainer) -> Iterator[None]:
    """Spawned processes would train on after a SIGTERM that reaches only their parent."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(*_: object) -> None:
        if trainer.received_sigterm:
            return  # This process trains, and Lightning stops it after the step.
        # Given a SIGTERM, they would save nothing, and leave their parent waiting for a result.
        for child in multiprocessing.active_children():
            child.kill()
        raise SystemExit(TERMINATED)

    before = signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
