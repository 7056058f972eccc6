"""Lists in a sentence."""

from shared_core.base.errors import listed, quoted

MAX_NAMED = 4


def named(labels: list[str]) -> str:
    if len(labels) == 1 or len(labels) > MAX_NAMED:
        return listed(labels, MAX_NAMED)
    return f"{listed(labels[:-1])} and {quoted(labels[-1])}"


def joined(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))


def series(phrases: list[str], word: str) -> str:
    """Join with a comma even for two phrases, since they hold conjunctions of their own."""
    return phrases[0] if len(phrases) == 1 else f"{', '.join(phrases[:-1])}, {word} {phrases[-1]}"
