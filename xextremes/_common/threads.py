"""Share settings and cached values between threads."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Setting = Callable[[], AbstractContextManager[object]]


def shared_setting(setting: Setting) -> Setting:
    """Share a context between threads: the first caller enters it, and the last one exits it."""
    lock, entered, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    def share() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                entered.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    entered.close()

    return share


_controller = cache(ThreadpoolController)

# Limit BLAS to one thread while our threads call it. Otherwise each of them would start several
# BLAS threads, which stay busy for a while after each matrix product and slow down other work.
single_blas = shared_setting(lambda: _controller().limit(limits=1, user_api="blas"))


T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """A property that is computed on first use and then stored as an instance attribute.

    Before Python 3.12, `functools.cached_property` holds one lock for all instances. Fits on
    several threads would then run one at a time, and fits inside dask tasks would deadlock.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))
