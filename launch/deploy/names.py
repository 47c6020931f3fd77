"""Names that Docker, Kubernetes and DNS all accept."""

import hashlib
import re
import unicodedata

_LONGEST = 24
"""Swarm joins the names of a stack, a service and a secret's digest within 64 characters."""


def label(name: str) -> str:
    """`name` itself if it is fit. Otherwise its letters and digits, and a digest that keeps names apart.

    It depends on no other name, so a service keeps its key and its volume when the plant grows.
    """
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    plain = "-".join(re.findall(r"[a-z0-9]+", letters))
    # A name that ends like a digest could be another name's label.
    if plain == name and 0 < len(name) <= _LONGEST and not re.search(r"(^|-)[0-9a-f]{8}$", name):
        return name
    return f"{plain[: _LONGEST - 9].rstrip('-')}-{digest(name.encode())}".lstrip("-")


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]
