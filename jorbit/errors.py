"""The error for input that the caller can correct, and how a message quotes that input."""

_MAX_QUOTED = 60  # characters, so that a message fits on a line or two


class InputError(ValueError):
    """Bad input. The message names the place, the cause and, where there is one, the cure."""


def shown(text: object) -> str:
    """Return a piece of a file quoted for a message: short, with control characters spelt out."""
    text = str(text)
    if len(text) > _MAX_QUOTED:
        text = text[: _MAX_QUOTED - len("...")] + "..."
    return repr(text)


def visible(text: str) -> str:
    """Return a text with its control characters spelt out."""
    return "".join(
        one if one.isprintable() else one.encode("unicode_escape").decode() for one in text
    )
