"""The entries of a fingerprint."""

import hashlib
from typing import Literal, NamedTuple

# "data" is a file that a run may read or write. "state" is a value that the simulator modifies.
type PartKind = Literal["code", "value", "data", "state"]


class FingerprintPart(NamedTuple):
    """One dependency of a simulator's results."""

    kind: PartKind
    label: str  # for messages, as in "the template beam.in"
    digests: tuple[str, ...]  # equivalent forms, such as a path's absolute and relative one
    number: str | None = None  # only numbers are stored as they are, since text may be a secret

    def is_different_from(self, other: FingerprintPart) -> bool:
        is_compared = "state" not in (self.kind, other.kind)
        return is_compared and set(self.digests).isdisjoint(other.digests)


# By a name that stays the same while the simulator does. A part that is added or removed also
# changes the part that refers to it, so only the names that two fingerprints share are compared.
type Fingerprint = dict[str, FingerprintPart]


def compute_digest(*items: object) -> str:
    """Return 64 bits of a hash of `items`, whose repr must not depend on the process."""
    return hashlib.sha256(repr(items).encode(errors="backslashreplace")).hexdigest()[:16]
