"""The exit status of a run that is stopped."""

import signal

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

# What a shell reports for a process that SIGTERM has ended.
TERMINATED = 128 + signal.SIGTERM


class StopStatus(Callback):
    """Lightning answers SIGTERM by exiting with status 0, which a scheduler takes for success."""

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if isinstance(exception, SIGTERMException):
            exception.code = TERMINATED
