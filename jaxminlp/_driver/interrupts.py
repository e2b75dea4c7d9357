"""Ctrl-C and SIGTERM as a request to stop, which not even a long compilation delays."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import jax

from jaxminlp._kernels.compile import Clock

_POLL_SECONDS = 0.1


class Interrupts:
    """Notes the first signal. A second one raises KeyboardInterrupt, wherever the run is."""

    def __init__(self) -> None:
        self.requested = False
        self.is_urgent: Callable[[], bool] = lambda: False  # if so, the first one raises too

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Handle the signals for a while. Python lets only the main thread do so."""
        earlier = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    earlier[number] = signal.signal(number, self._handle)
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)

    def _handle(self, *_: Any) -> None:
        again, self.requested = self.requested, True
        if again or self.is_urgent():
            raise KeyboardInterrupt


class InterruptibleClock(Clock):
    """Compiles in another thread, since Python runs no signal handler while XLA has this one."""

    def __init__(self) -> None:
        super().__init__()
        self.while_compiling: Callable[[], None] = lambda: None  # raises to give up waiting

    def _compile(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., Any]:
        self.while_compiling()
        pool = ThreadPoolExecutor(1, "jaxminlp-compile")
        job = submit(pool, super()._compile, function, args)
        pool.shutdown(wait=False)
        while not wait([job], _POLL_SECONDS).done:
            self.while_compiling()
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
