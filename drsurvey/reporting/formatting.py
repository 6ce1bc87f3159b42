"""Numbers formatted for tables, sentences and figures."""

import math


def format_estimate(value: float, std_err: float) -> str:
    """A number rounded to the third significant digit of its standard error, in any units."""
    if not (math.isfinite(value) and 0 < std_err < math.inf):
        return f"{value:.4g}"
    place = math.floor(math.log10(std_err))
    if -5 < place < 6 and abs(value) < 1e9:
        return f"{value:.{max(2 - place, 3 if place < 1 else 0)}f}"
    digits = math.floor(math.log10(abs(value) or std_err)) - place + 2
    return f"{value:.{min(max(digits, 2), 8)}e}"


def format_short(value: float, std_err: float) -> str:
    """A number with fewer digits than `format_estimate` gives, for sentences and figures."""
    return f"{value:.2f}" if 0.1 <= std_err < 10 else format_estimate(value, 10 * std_err)


def format_p(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def format_percent(share: float) -> str:
    digits = 1 if share >= 0.001 or share == 0 else min(1 - math.floor(math.log10(100 * share)), 3)
    return f"{100 * share:.{digits}f}".rstrip("0").rstrip(".") + "%"


def p_phrase(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
