"""From a flag's text to the keyword's value. Each raises `ValueError` on text that it cannot read."""


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def interval(text: str) -> tuple[float | None, float | None]:
    """LOW:HIGH, where either end may be left out."""
    low, high = text.replace(",", ":").split(":")
    return _end(low), _end(high)


def _end(text: str) -> float | None:
    if text.strip().lower() in ("", "none"):
        return None
    return float(text)


def window(text: str) -> tuple[float | str | None, ...]:
    """An interval, either of whose ends may be a percentile such as 99.9%."""
    low, high = text.replace(",", ":").split(":")
    return tuple(end.strip() if end.strip().endswith("%") else _end(end) for end in (low, high))


def shape(text: str) -> tuple[int, ...]:
    """64,128,128 or 64x128x128."""
    lengths = text.lower().replace("x", ",").replace("×", ",").split(",")
    return tuple(int(length) for length in lengths)


def numbers(text: str) -> float | list[float]:
    """One number, or several with commas between them."""
    values = [float(value) for value in text.split(",")]
    if len(values) == 1:
        return values[0]
    return values


def numbers_or_auto(text: str) -> float | list[float] | str:
    if text == "auto":
        return text
    return numbers(text)
