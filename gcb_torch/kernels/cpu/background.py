"""Compiling one kernel at a time in a child process, which never outlives its parent.

A thread would hold the GIL against the caller's own work, and could not be stopped.
"""

import atexit
import contextlib
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

_PROGRAM = "from gcb_torch.kernels.cpu.background import serve; serve()"

_child: subprocess.Popen[bytes] | None = None
_target: Path | None = None
_given_up = False


def request(module: str, name: str, signature: tuple[Any, ...], folder: Path | None) -> None:
    """Start to compile a kernel into its folder, unless another is being compiled."""
    global _child, _target
    if _given_up or is_busy():
        return
    failed = _child is not None and _target is not None and not _target.is_dir()
    stop()
    if folder is None or failed or getattr(sys, "frozen", False) or not sys.executable:
        _give_up()
        return
    try:
        _target, _child = (
            folder,
            subprocess.Popen(
                [sys.executable, "-c", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"},
            ),
        )
        assert _child.stdin is not None
        os.write(_child.stdin.fileno(), pickle.dumps((module, name, signature, folder)))
    except OSError:
        _give_up()


def is_busy() -> bool:
    """Whether a kernel is being compiled."""
    return _child is not None and _child.poll() is None


@atexit.register
def stop() -> None:
    """End any child, and remove what it had not finished."""
    global _child
    if _child is not None and _target is not None:
        with _child:
            _child.kill()
        shutil.rmtree(_scratch(_target, _child.pid), ignore_errors=True)
    _child = None


def serve() -> None:
    """The child's work. It ends as soon as its parent's end of the pipe closes."""
    with contextlib.suppress(AttributeError, OSError):
        os.nice(10)
    module, name, signature, folder = pickle.load(sys.stdin.buffer)
    scratch = _scratch(folder, os.getpid())

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    kernel = getattr(importlib.import_module(module), name)
    # After an upgrade, this process would compile other code than its parent asked for.
    if (own := kernel.folder(signature)) is not None and own.name == folder.name:
        scratch.mkdir()
        kernel.compile_into(folder, signature, scratch)
    os._exit(0)


def _scratch(folder: Path, process: int) -> Path:
    return folder.with_name(f"{folder.name}.{process}")


def _give_up() -> None:
    global _given_up
    _given_up = True
    warnings.warn(
        "the CPU kernels cannot be compiled in the background, so the slower PyTorch path is used; "
        'pass backend="numba" to compile them in this process',
        stacklevel=2,
    )


def _forget_child() -> None:
    """A forked process must neither end its parent's child nor keep it alive."""
    global _child
    if _child is not None and _child.stdin is not None:
        _child.stdin.close()
        _child.returncode = 0
    _child = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_child)
