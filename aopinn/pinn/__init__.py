"""The Keras side: networks, augmentation layers, the loss and its optimisers."""

import os
import sys

from aopinn.errors import SetupError

# Keras reads this once, as it is imported, and it outranks Keras's settings file.
if "keras" not in sys.modules:
    os.environ["KERAS_BACKEND"] = "tensorflow"
elif (_backend := sys.modules["keras"].backend.backend()) != "tensorflow":
    raise SetupError(
        f"this program has loaded Keras on {_backend}, and aopinn needs it on TensorFlow. Set "
        "KERAS_BACKEND=tensorflow before Keras is imported, or fit in another process."
    )
