"""Finds pairs of category labels that are probably two spellings of one category."""

import re
from collections.abc import Mapping
from itertools import combinations

from redouble.simulators.text import normalise_text

# Signs, primes and separators between digits carry meaning, as in A-, C++, B' and 1.5.
_PUNCTUATION = re.compile(r"""(?<!\d)[\s.,;:_?!"]+|[\s.,;:_?!"]+(?!\d)|^'|(?<=\w{3})'$""")
_INNER_HYPHEN = re.compile(r"(?<=[^\W\d])\s*[-/\u2010-\u2014]\s*(?=\w)|(?<=\d)-(?=[^\W\d])")
_MARKUP = re.compile(r"</?\w+>|&\w+;|^[*`(\[]+(?=\w{3})|(?<=\w{3})[*`)\]]+$")
_TOKEN = re.compile(r"[A-Z]?[^\W\dA-Z_]+|[A-Z]+(?![^\W\dA-Z_])|\d+")
_MAX_SYMBOL_LENGTH = 2  # up to this length case matters, as in Co and CO
_MIN_WORD_LENGTH = 4
_MIN_LONG_WORD_LENGTH = 6
_MAX_TYPO_FREQUENCY = 0.25  # relative to the count of the correct spelling


def find_near_duplicate(counts: Mapping[str, int]) -> tuple[str, str] | None:
    """Return the more frequent and the less frequent label of the first such pair."""
    for common, rare in combinations(sorted(counts, key=lambda label: -counts[label]), 2):
        is_rare = counts[rare] <= max(_MAX_TYPO_FREQUENCY * counts[common], counts[common] > 2)
        if _normalise_label(common) == _normalise_label(rare) or _is_typo(common, rare, is_rare):
            return common, rare
    return None


def _normalise_label(label: str) -> str:
    stripped = _PUNCTUATION.sub("", _INNER_HYPHEN.sub("", _MARKUP.sub("", label))) or label
    return normalise_text(stripped) if len(stripped) > _MAX_SYMBOL_LENGTH else stripped


def _is_typo(common: str, rare: str, is_rare: bool) -> bool:
    """Return whether two labels differ by one edit in one word.

    Names such as ethane and methane, or butane and butene, also differ by one edit. Those kinds of
    edit count only if one spelling `is_rare`.
    """
    words = [list(map(normalise_text, _TOKEN.findall(label))) for label in (common, rare)]
    differing = [pair for pair in zip(*words, strict=False) if pair[0] != pair[1]]
    if len(words[0]) != len(words[1]) or len(differing) != 1:
        return False
    shorter, longer = sorted(differing[0], key=len)
    if len(longer) < _MIN_WORD_LENGTH or not (shorter + longer).isalpha():
        return False
    i = next((k for k, letter in enumerate(shorter) if letter != longer[k]), len(shorter))
    if len(shorter) == len(longer):
        is_swap = shorter == longer[:i] + longer[i : i + 2][::-1] + longer[i + 2 :]
        return is_swap or (is_rare and shorter[i + 1 :] == longer[i + 1 :])
    if shorter[i:] != longer[i + 1 :]:
        return False
    is_interior = 0 < i < len(shorter) and len(longer) >= _MIN_LONG_WORD_LENGTH
    return is_rare or is_interior or longer[i - 1 : i] == longer[i]
