"""The thread that draws, and what becomes of a fault in drawing."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

FRAME_SECONDS = 0.25


class Painter:
    """Calls `draw` a few times a second, so that a call that hangs is seen to hang."""

    def __init__(self, draw: Callable[[], None], report: Callable[[str], object]) -> None:
        """`report` gets a sentence on the first fault."""
        self._draw, self._report = draw, report
        self._has_failed = False
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._paint, name="asyncdfo display", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join()

    @contextmanager
    def surviving_faults(self) -> Iterator[None]:
        """A fault in showing a run must end neither the run nor the display."""
        try:
            yield
        except (OSError, SystemExit):
            pass  # The reader has gone. At a broken pipe, Rich would end the program.
        except Exception as error:
            if not self._has_failed:
                self._has_failed = True
                with suppress(Exception):
                    self._report(
                        f"The display has a fault ({type(error).__name__}: {error}), so it may show less "
                        "than usual. The run is not affected."
                    )

    def _paint(self) -> None:
        pause = FRAME_SECONDS
        while not self._stopped.wait(pause):
            began = time.thread_time()
            with self.surviving_faults():
                self._draw()
            # With thousands of blocks a frame costs more, and must not take the solver's share of the GIL.
            pause = max(FRAME_SECONDS, 50 * (time.thread_time() - began))
