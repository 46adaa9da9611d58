"""Short names for content, by which a stage knows that it is up to date."""

import hashlib
import json
from typing import Any


def digest(*items: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(items, sort_keys=True, default=repr).encode()).hexdigest()[:32]
