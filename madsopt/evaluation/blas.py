"""Keeps our own linear algebra on one thread."""

from __future__ import annotations

from threadpoolctl import ThreadpoolController


class OneThread:
    """A context in which BLAS uses one thread: our matrices are small, and the cores belong to the simulators.

    It is entered at every ask and tell, so it calls the libraries directly, and only those that need it. The
    environment is left alone, since simulators inherit it.
    """

    def __init__(self) -> None:
        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._threaded = [(library, library.num_threads) for library in libraries if (library.num_threads or 1) > 1]

    def __enter__(self) -> None:
        for library, _ in self._threaded:
            library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, threads in self._threaded:
            library.set_num_threads(threads)
