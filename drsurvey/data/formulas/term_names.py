"""Comparing the names of terms, whatever their spacing, quotes and order of factors."""


def term_key(name: str) -> tuple[str, ...]:
    """A name's factors in a fixed order."""
    return tuple(sorted(term_parts(name)))


def term_parts(name: str) -> list[str]:
    """A name's factors, without spaces and with one kind of quotes."""
    parts, depth = [""], 0
    for character in "".join(name.split()).replace('"', "'"):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
