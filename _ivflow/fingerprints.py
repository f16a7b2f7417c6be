"""Names for results, from what they depend on."""

import hashlib
import json


def fingerprint(basis: object) -> str:
    """JSON keeps apart what joined strings would not, such as nothing and the empty string."""
    return hashlib.sha256(json.dumps(basis, sort_keys=True).encode()).hexdigest()[:32]
