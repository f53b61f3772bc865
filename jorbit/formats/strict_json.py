"""Preparing values for strict JSON, which has no NaN and no infinity."""

import enum
import math
from typing import Any


def json_ready(value: object) -> Any:
    """Return a copy of a nested value that `json.dumps` writes as strict JSON.

    A number that is not finite becomes None, an array a list, and an enum its name in lower case.
    """
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, enum.Enum):
        return value.name.lower()
    if hasattr(value, "tolist"):
        return json_ready(value.tolist())
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return value
