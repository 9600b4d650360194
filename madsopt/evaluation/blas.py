"""The limit on BLAS threads around our own algebra."""

import sys
from typing import Any

from threadpoolctl import ThreadpoolController


class OneThread:
    """A context in which BLAS uses one thread: our matrices are small, and the cores belong to the simulators.

    It is entered at every ask and tell, so it calls the libraries directly, and only those that need it. The
    environment is left alone, since simulators inherit it.
    """

    def __init__(self) -> None:
        self._modules = 0
        self._libraries: list[Any] = []
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        if len(sys.modules) != self._modules:  # scipy is imported when first needed, and brings a BLAS of its own.
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self._modules = len(sys.modules)
        self._before = [(library, threads) for library in self._libraries if (threads := library.num_threads or 1) > 1]
        for library, _ in self._before:
            library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, threads in self._before:
            library.set_num_threads(threads)
