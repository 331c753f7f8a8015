"""Compiling one kernel at a time in a child process, which finishes even if its parent has ended.

A thread would hold the GIL against the caller's own work, and a short program would never get its
kernels. The child works in a folder whose name claims the kernel, so that many programs that start
together compile it only once.
"""

import atexit
import contextlib
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

_PROGRAM = "from gcb_torch.kernels.cpu.background import serve; serve()"
# A claim of this many seconds was left by a child that was killed. A kernel takes about one minute.
STALE_CLAIM = 600

_child: subprocess.Popen[bytes] | None = None
_target: Path | None = None
_given_up = False


def request(module: str, name: str, signature: tuple[Any, ...], folder: Path | None) -> None:
    """Start to compile a kernel into its folder, unless that or another is being compiled."""
    global _child, _target
    if _given_up or is_busy():
        return
    failed = _child is not None and _target is not None and not _target.is_dir()
    _child = None
    if folder is None or failed or getattr(sys, "frozen", False) or not sys.executable:
        _give_up()
        return
    try:
        if not _claim(_scratch(folder)):
            return
        _target, _child = (
            folder,
            subprocess.Popen(
                [sys.executable, "-c", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"},
                # Neither Ctrl-C nor a closed terminal reaches it.
                start_new_session=True,
                creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),
            ),
        )
        assert _child.stdin is not None
        with _child.stdin as pipe:
            pickle.dump((module, name, signature, folder), pipe)
    except OSError:
        shutil.rmtree(_scratch(folder), ignore_errors=True)
        _give_up()


def is_busy() -> bool:
    """Whether this process is having a kernel compiled."""
    return _child is not None and _child.poll() is None


def serve() -> None:
    """The child's work.

    Its input is closed before it imports anything large: on Windows, loading BLAS waits for any
    read of that input to end.
    """
    with contextlib.suppress(AttributeError, OSError):
        os.nice(10)
    module, name, signature, folder = pickle.loads(sys.stdin.buffer.read())
    try:
        kernel = getattr(importlib.import_module(module), name)
        # After an upgrade, this process would compile other code than its parent asked for.
        if kernel.folder_name(signature) == folder.name:
            kernel.compile_into(folder, signature, _scratch(folder))
    finally:
        shutil.rmtree(_scratch(folder), ignore_errors=True)
    os._exit(0)


def _scratch(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.compiling")


def _claim(scratch: Path) -> bool:
    """Make the folder, unless another process is at work in it."""
    with contextlib.suppress(FileNotFoundError):
        if abs(time.time() - scratch.stat().st_mtime) > STALE_CLAIM:
            shutil.rmtree(scratch, ignore_errors=True)
    with contextlib.suppress(FileExistsError):
        scratch.mkdir()
        return True
    return False


def _give_up() -> None:
    global _given_up
    _given_up = True
    warnings.warn(
        "the CPU kernels cannot be compiled in the background, so the slower PyTorch path is used; "
        'pass backend="numba" to compile them in this process',
        stacklevel=2,
    )


@atexit.register
def _forget_child() -> None:
    """At exit, and in a forked process, the child is left to itself."""
    global _child
    if _child is not None:
        _child.returncode = 0
    _child = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_child)
