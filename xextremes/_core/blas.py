"""Keep BLAS on one thread while our own threads call it.

Its threads would multiply with ours, and spin on after each product, which slows what follows.
"""

from functools import cache

from threadpoolctl import ThreadpoolController

from xextremes._core.overlap import overlapping

_controller = cache(ThreadpoolController)

single_blas = overlapping(lambda: _controller().limit(limits=1, user_api="blas"))
