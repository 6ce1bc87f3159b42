"""Numbers as text."""

import math


def measured(value: float, std_err: float) -> str:
    """A number to the third significant digit of its standard error, in any units."""
    if not (math.isfinite(value) and 0 < std_err < math.inf):
        return f"{value:.4g}"
    place = math.floor(math.log10(std_err))
    if -5 < place < 6 and abs(value) < 1e9:
        return f"{value:.{max(2 - place, 3 if place < 1 else 0)}f}"
    digits = math.floor(math.log10(abs(value) or std_err)) - place + 2
    return f"{value:.{min(max(digits, 2), 8)}e}"


def rounded(value: float, std_err: float) -> str:
    """In a sentence or beside a drawn interval, fewer digits than a summary's are enough."""
    return f"{value:.2f}" if 0.1 <= std_err < 10 else measured(value, 10 * std_err)


def p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def percent(share: float) -> str:
    digits = 1 if share >= 0.001 or share == 0 else min(1 - math.floor(math.log10(100 * share)), 3)
    return f"{100 * share:.{digits}f}".rstrip("0").rstrip(".") + "%"


def p_phrase(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
