"""Lets the standard pickler take an object that holds a model's graphs."""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
from pytensor.link.basic import Container


class HoldsGraphs:
    """Pickles its attributes with cloudpickle, which PyMC's variables need.

    Their data go to the caller's pickler instead, so that a step pickled along with its model
    still sees that model's ``pm.set_data``.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        graphs, data = io.BytesIO(), []

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if not isinstance(value, Container | np.ndarray):
                    return None
                data.append(value)
                return len(data) - 1

        Pickler(graphs).dump(vars(self))
        return _unpickle, (type(self), graphs.getvalue(), data)


def _unpickle(kind: type, graphs: bytes, data: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return data[number]

    holder: Any = object.__new__(kind)
    vars(holder).update(Unpickler(io.BytesIO(graphs)).load())
    return holder
