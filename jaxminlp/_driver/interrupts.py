"""Ctrl-C, SIGTERM and the time limit as a request to stop, which not even a long step delays.

Python code is cut off by a KeyboardInterrupt. Native code cannot be, so it runs in another thread,
which is left to finish alone.
"""

import _thread
import math
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

import jax

from jaxminlp._kernels.compile import Clock

_T = TypeVar("_T")

# How long a step may go on after a signal or the limit. With the answer and the exit, that makes
# less than a second. The last is for work without which the answer would lack a part.
STEP_GRACE, LAST_GRACE = 0.25, 0.5
POLL_SECONDS = 0.05
# An exception in these would be lost, or leave a package half imported.
_UNCUTTABLE = {"_find_and_load", "_xla_gc_callback", "__del__"}


def _no_limit() -> float:
    return math.inf


class Interrupts:
    """Notes the first signal. A second one raises KeyboardInterrupt, wherever the run is."""

    def __init__(self) -> None:
        self.is_urgent: Callable[[], bool] = lambda: False  # if so, the first one raises too
        self.has_cut = False  # Python code, which may have left what it was building half done
        self._requested_at = math.inf
        self._step: tuple[Callable[[], float], float] | None = None
        self._is_nudged = False

    @property
    def requested(self) -> bool:
        return self._requested_at < math.inf

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Handle the signals for a while. Python lets only the main thread do so."""
        earlier: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    earlier[number] = signal.signal(number, self._handle)
        owners = (getattr(handler, "__self__", None) for handler in earlier.values())
        outer = next((owner for owner in owners if isinstance(owner, Interrupts)), self)
        self._requested_at = min(self._requested_at, outer._requested_at)
        ended = threading.Event()
        watchdog = threading.Thread(target=self._watch, args=(ended, [*earlier][:1]), daemon=True)
        try:
            watchdog.start()
            yield
        finally:
            ended.set()
            watchdog.join()
            for each, handler in earlier.items():
                signal.signal(each, handler)
            outer._requested_at = self._requested_at

    def cuttable(
        self,
        step: Callable[[], _T],
        grace: float,
        seconds_left: Callable[[], float] = _no_limit,
    ) -> _T:
        """Take a step, or raise KeyboardInterrupt ``grace`` seconds after a signal or the limit."""
        try:
            self._step = seconds_left, grace
            return step()
        finally:
            self._step = None

    @property
    def lateness(self) -> float:
        """The seconds by which the running step has passed its grace."""
        if (step := self._step) is None:
            return -math.inf
        return max(time.monotonic() - self._requested_at, -step[0]()) - step[1]

    def _watch(self, ended: threading.Event, numbers: list[signal.Signals]) -> None:
        while numbers and not ended.wait(POLL_SECONDS):
            if self.lateness > 2 * POLL_SECONDS:  # a step that only waits gives up first
                self._is_nudged = True
                _thread.interrupt_main(numbers[0])

    def _handle(self, _: int, frame: FrameType | None) -> None:
        if self._is_nudged:
            self._is_nudged, cuts = False, self._step is not None and _is_cuttable(frame)
        else:
            cuts = self.requested or self.is_urgent()
            self._requested_at = min(self._requested_at, time.monotonic())
        if cuts:
            self.has_cut = True
            raise KeyboardInterrupt


def _is_cuttable(frame: FrameType | None) -> bool:
    names = (outer.f_code.co_name for outer, _ in traceback.walk_stack(frame))
    return next((name for name in names if name in {*_UNCUTTABLE, "cuttable"}), "") == "cuttable"


class InterruptibleClock(Clock):
    """Waits for another thread, since Python runs no signal handler while native code has this."""

    def __init__(self, interrupts: Interrupts | None = None) -> None:
        super().__init__()
        self.while_compiling: Callable[[], None] = lambda: None  # raises to give up waiting
        self._interrupts, self._owner = interrupts, threading.current_thread()

    def blocking(self, function: Callable[..., _T], *args: Any) -> _T:
        if threading.current_thread() is not self._owner:  # an island, which can be left as a whole
            return function(*args)
        return self._awaited(lambda: None, function, *args)

    def _compile(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
        self.while_compiling()
        return self._awaited(self.while_compiling, super()._compile, function, args)

    def _awaited(self, meanwhile: Callable[[], None], work: Callable[..., _T], *args: Any) -> _T:
        pool = ThreadPoolExecutor(1, "jaxminlp-native")
        job = submit(pool, work, *args)
        pool.shutdown(wait=False)
        while not wait([job], POLL_SECONDS).done:
            meanwhile()
            if self._interrupts is not None and self._interrupts.lateness > 0:
                raise KeyboardInterrupt
        return job.result()


def submit(pool: ThreadPoolExecutor, function: Callable[..., Any], *args: Any) -> Future[Any]:
    """Run a function in a pool under this thread's JAX settings, which threads do not inherit."""
    options = (
        jax.enable_x64,
        jax.default_device,
        jax.default_matmul_precision,
        jax.numpy_rank_promotion,
    )
    x64, device, precision, promotion = [option(option.value) for option in options]

    def under_settings() -> Any:
        with x64, device, precision, promotion:
            return function(*args)

    return pool.submit(under_settings)


def has_unfinished_work() -> bool:
    """Whether one of our threads is still at it. Python's exit waits for it, as may the device."""
    ours = [thread for thread in threading.enumerate() if thread.name.startswith("jaxminlp-")]
    for thread in ours[:1]:
        thread.join(POLL_SECONDS)  # those that are done may not have had the time to end
    return any(thread.is_alive() for thread in ours)
