"""What proves a result's bounds, and the file that holds it.

A certificate is a tree of dictionaries and lists, whose leaves are text, numbers and vectors. Its
file is a NumPy archive of three arrays: the tree as JSON, and all of its vectors of double and of
single precision end to end. Nothing in it is code, and nothing in it is trusted: the checker
rebuilds each relaxation from the case.
"""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from relax.arrays import Floats
from relax.errors import MISFITS, InputError
from relax.io.text import LARGEST_FILE, read_bytes

#: Dual vectors fit only the relaxation that they came from. This rises whenever one changes.
MODEL_VERSION = 3
#: Most models of these versions are still the same, so their certificates are tried too. One that
#: then fails is not verified, which is less than false.
SIMILAR_VERSIONS = (2,)
#: A larger certificate, in bytes, is saved only on request.
USUAL_SIZE = 32 * 2**20
FILE_NAME = "certificate.npz"
#: A stated bound may exceed the one that is proved again by this part of itself, for round-off.
AGREEMENT = 1e-7
#: The key by which the tree refers to a vector, with the archive's array for it and its type.
_STORES = {"vector": ("numbers", np.float64), "single": ("singles", np.float32)}


class RefutedError(Exception):
    """A certificate does not prove what it claims."""


@dataclass(frozen=True, eq=False)
class Bound:
    """A lower bound, with the part of a certificate that proves it."""

    value: float
    proof: Mapping[str, Any] | None = None

    def or_better(self, other: Bound) -> Bound:
        """Return the higher of two bounds."""
        return other if other.value > self.value else self

    @property
    def number(self) -> float | None:
        """The bound as a result states it: None if nothing is proved."""
        return self.value if np.isfinite(self.value) else None


NO_BOUND = Bound(-np.inf)


def is_within(stated: float, proved: float) -> bool:
    """Say whether a stated bound is at most a proved one, but for round-off."""
    return bool(np.isfinite(stated) and stated <= proved + AGREEMENT * max(abs(stated), 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The proofs of one result.

    Attributes:
        proofs: By the claim that each supports, such as ``"lower_bound"``.
        version: That of the relaxations which they are about.
    """

    proofs: Mapping[str, Any]
    version: int = MODEL_VERSION

    def __repr__(self) -> str:
        return f"<Certificate of {', '.join(self.proofs)}: {self.size / 2**20:.3g} MB>"

    @property
    def size(self) -> int:
        """The size of its file, in bytes, but for a header."""
        tree, vectors = self._flattened
        return len(tree) + sum(vector.nbytes for _, vector in vectors)

    @cached_property
    def digest(self) -> str:
        """A name by which a result's provenance tells its own certificate from another's."""
        tree, vectors = self._flattened
        digest = hashlib.sha256(tree)
        for _, vector in vectors:
            digest.update(vector.astype("<f8").tobytes())
        return digest.hexdigest()

    def to_bytes(self) -> bytes:
        """Return the content of its file."""
        tree, vectors = self._flattened
        content = io.BytesIO()
        arrays: dict[str, Any] = {
            name: np.concatenate([np.zeros(0, kind), *(own for at, own in vectors if at == key)])
            for key, (name, kind) in _STORES.items()
        }
        np.savez(content, tree=np.frombuffer(tree, np.uint8), **arrays)
        return content.getvalue()

    @classmethod
    def read(cls, path: Path) -> Certificate:
        """Read a file that :meth:`to_bytes` made."""
        try:
            with np.load(io.BytesIO(read_bytes(path)), allow_pickle=False) as archive:
                if sum(entry.file_size for entry in archive.zip.infolist()) > LARGEST_FILE:
                    raise ValueError("it unpacks to more than the limit on input")
                stores = {
                    key: archive[name].astype(kind, copy=False).ravel()
                    for key, (name, kind) in _STORES.items()
                    if name in archive or key == "vector"
                }
                tree = archive["tree"].tobytes()

            @cache
            def vector(key: str, first: int, last: int) -> Floats:
                if not 0 <= first <= last <= len(stores[key]):
                    raise ValueError("a vector lies outside its numbers")
                return stores[key][first:last]

            def restore(node: dict[str, Any]) -> Any:
                if len(node) != 1 or (key := next(iter(node))) not in _STORES:
                    return node
                return vector(key, *node[key])

            data = json.loads(tree, object_hook=restore)
            if not (isinstance(data["proofs"], dict) and isinstance(data["version"], int)):
                raise TypeError("it has no proofs or no version")
            return cls(data["proofs"], data["version"])
        except _DAMAGE as error:
            raise InputError(
                f"{path}: this certificate is damaged ({error}). Move it away to open the result "
                "without its proof."
            ) from None

    @cached_property
    def _flattened(self) -> tuple[bytes, list[tuple[str, Floats]]]:
        vectors: list[tuple[str, Floats]] = []
        places: dict[int, dict[str, list[int]]] = {}
        lengths = dict.fromkeys(_STORES, 0)

        def place(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray):
                return leaf.item()
            # Two proofs may share their steps, whose vectors are then stored once.
            if id(leaf) not in places:
                key = "single" if leaf.dtype == np.float32 else "vector"
                vectors.append((key, leaf.ravel().astype(_STORES[key][1], copy=False)))
                places[id(leaf)] = {key: [lengths[key], lengths[key] + leaf.size]}
                lengths[key] += leaf.size
            return places[id(leaf)]

        tree = json.dumps({"version": self.version, "proofs": self.proofs}, default=place)
        return tree.encode(), vectors


#: zipfile raises a RuntimeError for an archive that is encrypted, or packed in an unknown way.
_DAMAGE = (*MISFITS, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error, TokenError)
