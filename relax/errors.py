"""The one exception that means "your input is wrong", and helpers to word it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """A file, an edit or an option cannot be used. The message names the place and the cause."""


#: What reading a record raises if one of its fields has the wrong type or shape.
MISFITS = (ArithmeticError, AttributeError, LookupError, MemoryError, TypeError, ValueError)


@contextmanager
def refusing_misfits(place: object) -> Iterator[None]:
    """Refuse a result whose free-form fields, such as its provenance, are not as a run writes."""
    try:
        yield
    except InputError:
        raise
    except MISFITS as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise InputError(f"{place}: a field has the wrong type or shape ({cause}).") from error


def suggestion(word: str, valid: Iterable[str]) -> str:
    """Return `` Did you mean 'x'?`` for the nearest valid word, or an empty string."""
    by_lower_case = {name.lower(): name for name in valid}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def require_choice(option: str, value: str, valid: tuple[str, ...]) -> None:
    """Refuse an option whose value is not one of ``valid``."""
    if value not in valid:
        raise InputError(
            f"{option} must be one of {', '.join(valid)}, not '{value}'."
            + suggestion(str(value), valid)
        )


def require_positive(option: str, value: float) -> None:
    """Refuse an option that is not a finite number above zero."""
    if not 0 < value < float("inf"):
        raise InputError(f"{option} must be a finite number above zero, not {value}.")


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, counting those beyond the first ``most``."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest
