"""The error raised for input that the caller can correct, and how a message quotes that input."""


class InputError(ValueError):
    """Bad input. The message names the place, the cause and, where there is one, the cure."""


def shown(text: object) -> str:
    """Quote a piece of a file for a message: short, and with its control characters made visible."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def visible(text: str) -> str:
    """Return a text with its control characters spelt out."""
    return "".join(
        one if one.isprintable() else one.encode("unicode_escape").decode() for one in text
    )
