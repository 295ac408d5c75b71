"""Read JSON, with an error that names the place."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from relax.errors import InputError
from relax.io.text import read_text


def read_json(path: Path, notes: list[str] | None = None) -> Any:
    """Return what a JSON file holds. It may be gzipped."""
    return parse_json(read_text(path, notes), str(path))


def parse_json(text: str, source: str) -> Any:
    """Return what a text holds. A key that comes twice is refused, as one value would be lost."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{source}: the key '{key[:40]}' comes twice in one object.")
        return found

    try:
        return json.loads(text, object_pairs_hook=mapping)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: this is not JSON: {error.msg}.") from None
    except RecursionError:
        raise InputError(f"{source}: this JSON is nested too deeply.") from None
    except MemoryError:
        raise InputError(f"{source}: this JSON does not fit into the memory.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{source}: this is not usable JSON: {str(error)[:60]}.") from None
