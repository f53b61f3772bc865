"""Writing hours and degrees with their minutes and seconds."""


def sexagesimal_text(value: float, decimals: int, *, fields: int = 3, hours: bool = False) -> str:
    """Return the absolute value of an angle as text like "12 34 56.7".

    Args:
        value: the angle, in degrees or hours.
        decimals: how many decimals the last field has.
        fields: 3 to end with the seconds, or 2 to end with the minutes.
        hours: whether to write 24 as 00.
    """
    # Rounding comes before splitting, so that no field can round up to 60.
    ticks = round(abs(value) * (60 ** (fields - 1) * 10**decimals))
    whole, fraction = divmod(ticks, 10**decimals)
    parts: list[int] = []
    for _ in range(fields - 1):
        whole, part = divmod(whole, 60)
        parts.insert(0, part)
    parts.insert(0, whole % 24 if hours else whole)
    text = " ".join(f"{part:02d}" for part in parts)
    return f"{text}.{fraction:0{decimals}d}" if decimals else text
