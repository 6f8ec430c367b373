"""A disk cache of kernels that is keyed by the whole package, and survives damage.

It extends classes that Numba does not promise to keep. `compiling` does without it if they change.
"""

import contextlib
import hashlib
import pickle
import zlib
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


def _digest() -> str:
    """Hash the package's source as it is on disk now."""
    digest, waiting = hashlib.sha256(), [resources.files(__name__.partition(".")[0])]
    while waiting:
        for entry in sorted(waiting.pop().iterdir(), key=lambda entry: entry.name):
            if entry.name.endswith(".py") and entry.is_file():
                digest.update(entry.name.encode() + hashlib.sha256(entry.read_bytes()).digest())
            elif entry.name != "__pycache__" and entry.is_dir():
                waiting.append(entry)
    return digest.hexdigest()[:12]


# A kernel holds code, constants and flags from any file, so the whole package is its key.
_IMPORTED = _digest()
_PREFIX = "pma-"


class _Files(CompileResultCacheImpl):
    """Names a kernel's files by the key, so that two versions never write to the same one.

    Each holds a checksum, since damaged machine code would load and then crash the process.
    """

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{_PREFIX}{_IMPORTED}-{super().get_filename_base(fullname, abiflags)}"

    def reduce(self, result: Any) -> tuple[int, bytes]:
        payload = dumps(super().reduce(result))
        return zlib.crc32(payload), payload

    def rebuild(self, target_context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, payload = stored
        if checksum != zlib.crc32(payload):
            raise pickle.UnpicklingError("A cached kernel is damaged.")
        return super().rebuild(target_context, pickle.loads(payload))


class _Cache(FunctionCache):
    """Numba's disk cache, for one version of the package at a time.

    A damaged file or a full disk should cost time, and not the run.
    """

    _impl_class = _Files

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes may raise anything.
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            # After an upgrade this process may hold modules of both versions.
            if _digest() == _IMPORTED:
                for file in Path(self.cache_path).glob(f"{_PREFIX}*"):
                    if not file.name.startswith(_PREFIX + _IMPORTED):
                        file.unlink(missing_ok=True)
                super().save_overload(sig, data)


def use_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Put this cache in place of a dispatcher's own."""
    if not hasattr(dispatcher, "_cache"):
        raise AttributeError("This Numba keeps its cache elsewhere.")
    dispatcher._cache = _Cache(function)
