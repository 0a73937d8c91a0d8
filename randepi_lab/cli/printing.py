"""What the command prints: the library's messages in the words of the shell, and tables.

The library writes its messages for Python users, as in ``pass kind='counts'``. A user of the
command must read ``pass --kind counts`` instead. `Translator` makes that change for every error,
warning and note, and it learns the flags from the parser, so a new flag needs no change here.
"""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath

#: The ways in which a message names a keyword argument, where KEY stands for any of the keywords.
#: Many keywords are also plain words, as in "the angles span 3", and those match none of these.
_MENTIONS = (
    r"KEY=(?:True|False|'[^']*'|-?\d(?:[\d.e+-]*\d)?)?",  # As in "rings=True" and "pass angles=".
    r"(?:^|(?<=: ))KEY(?= must | contains )",  # As in "sigma must be greater than 0".
    r"(?=\w+_)KEY",  # A name with an underscore, such as bin_width, is never a plain word.
)
#: A quotation from a file or from the user. An apostrophe within a word does not start one.
_QUOTED = r"""(?<!\w)(?:'[^'\n]*'|"[^"\n]*")"""


class Translator:
    """Rewrites messages so that they name the flags of a parser instead of Python keywords.

    The user's own text is never changed. A keyword counts only as a whole word outside quotation
    marks, so a file named ``angles=3.tif`` is safe. A name that could still be mistaken, such as
    ``my kind= test.h5``, is recognised because it is among the `typed` words of the command line.
    """

    def __init__(self, options: Iterable[argparse.Action], typed: Iterable[str]) -> None:
        self.flags = {o.dest: o.option_strings[0] for o in options if o.option_strings}
        values = (re.sub(r"^--[\w-]+=", "", word) for word in typed)
        names = {part for value in values for part in PurePath(value).parts}
        # Only a name that has a blank or one of these signs can hold more than a plain word.
        kept = [re.escape(name) for name in names if re.search(r"\w[ _=(]", name)]
        kept = [*sorted(kept, key=len, reverse=True), _QUOTED]
        mentions = "|".join(_MENTIONS).replace("KEY", f"(?:{'|'.join(self.flags)})")
        self.pattern = re.compile(rf"{'|'.join(kept)}|(?<!\S)({mentions})(?=[,.:;]?(?!\S))")

    def __call__(self, message: object) -> str:
        return self.pattern.sub(self._replacement, str(message))

    def _replacement(self, match: re.Match[str]) -> str:
        """Return the shell's words for a match, which has a group if it is a mention."""
        if match.lastindex is None:  # The user's own text.
            return match[0]
        keyword, _, value = match[0].partition("=")
        if value in ("", "True", "False"):  # A switch such as --no-corrections takes no value.
            return self.flags[keyword]
        # A value keeps its quotation marks only if it is a bare sign, as in --decimal ','.
        return self.flags[keyword] + " " + re.sub(r"'(\w.*)'", r"\1", value)


def table(rows: Sequence[Sequence[str]], alignments: str) -> str:
    """Lay out rows of text in columns. `alignments` has "<" (left) or ">" (right) for each."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    line = "  ".join(f"{{:{side}{width}}}" for side, width in zip(alignments, widths, strict=True))
    return "\n".join(line.format(*row).rstrip() for row in rows)
