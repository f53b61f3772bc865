"""Names that tell satellites apart."""

import collections
from collections.abc import Sequence

import numpy as np
from jaxtyping import Shaped


def distinct_names(names: Sequence[str], identifiers: Sequence[str]) -> Shaped[np.ndarray, " n"]:
    """Return the names, with the identifier after any that several objects share.

    A catalogue gives one name to all the fragments of a break-up. A blank name becomes the
    identifier.
    """
    pairs = list(zip(names, identifiers, strict=True))
    bearers = collections.Counter(name for name, _ in set(pairs))
    return np.array(
        [
            f"{name} ({identifier})" if name and bearers[name] > 1 else name or identifier
            for name, identifier in pairs
        ]
    )
