"""Ctrl-C on the command line.

A KeyboardInterrupt waits until XLA returns, which can take minutes, and is lost if it lands in a
finaliser. So nothing is raised: a thread hears of the signal, removes the unfinished files, and
ends the process.
"""

import _thread
import atexit
import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NoReturn

# Until the handler is in place, every import is time in which Ctrl-C gives a traceback.
if TYPE_CHECKING:
    from pathlib import Path

EXIT_CODE = 128 + signal.SIGINT
_RESTORE_TERMINAL = b"\r\x1b[2K\x1b[?25h"  # clears a progress bar, and shows the cursor that it hid
_unfinished: "set[Path]" = set()
_parting_notes: list[Callable[[], str]] = []
# The handler and the thread both hear the signal, and only one may write the notes.
_leaving = _thread.RLock()
_STDERR = 2


@contextlib.contextmanager
def unfinished(path: "Path") -> "Iterator[Path]":
    """Remove a temporary file, if it is still there, when the block ends or is interrupted."""
    _unfinished.add(path)
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)
        _unfinished.discard(path)


@contextlib.contextmanager
def parting_note(note: Callable[[], str]) -> Iterator[None]:
    """If Ctrl-C ends the process within the block, write `note()` to standard error."""
    _parting_notes.append(note)
    try:
        yield
    finally:
        _parting_notes.remove(note)


def _leave(*_: object) -> NoReturn:
    """Tidy the terminal, write the parting notes, remove the unfinished files, and exit."""
    _leaving.acquire()
    try:
        if os.isatty(_STDERR):
            os.write(_STDERR, _RESTORE_TERMINAL)
        for note in list(_parting_notes):
            with contextlib.suppress(OSError):
                os.write(_STDERR, f"{note()}\n".encode(errors="replace"))
        # A thread that is still at work may complain of the files that vanish.
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)
        for path in list(_unfinished):
            with contextlib.suppress(OSError):
                path.unlink()
    finally:
        os._exit(EXIT_CODE)


def exit_on_interrupt() -> None:
    """Make Ctrl-C end this process at once, with no traceback, unless the signal is ignored."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    signal.signal(signal.SIGINT, _leave)
    import socket
    import threading

    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        # Python writes each signal's number to the socket as one byte.
        for number in iter(lambda: receiver.recv(1), b""):
            if ord(number) == signal.SIGINT:
                _leave()

    threading.Thread(target=watch, name="interrupts", daemon=True).start()
    # This runs last. After it the work is done, and Python would hand the signal back to the
    # system.
    atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
