"""The ways in which people, Windows and spreadsheets save the same table."""

import contextlib
import warnings
from dataclasses import dataclass

from hypothesis import strategies as st

from dicke_lab.errors import DickeLabWarning, InputError

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


@dataclass(frozen=True)
class Form:
    encoding: str = "utf-8"
    newline: str = "\n"
    separator: str = ","
    decimal_comma: bool = False
    title: bool = False
    empty_rows: bool = False
    upper: bool = False
    quoted: bool = False

    def save(self, path, rows):
        lines = []
        for row in rows:
            cells = [str(cell).upper() if self.upper else str(cell) for cell in row]
            if self.decimal_comma and (self.separator in ";\t" or self.quoted):
                cells = [cell.replace(".", ",") for cell in cells]
            lines.append(self.separator.join(f'"{cell}"' if self.quoted else cell for cell in cells))
            if self.empty_rows:
                lines += ["", self.separator * len(row)]
        if self.title:
            lines.insert(0, "Messung für 5 µs")
        path.write_bytes(self.newline.join(lines).encode(self.encoding))
        return path


forms = st.builds(
    Form,
    st.sampled_from(ENCODINGS),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([",", ", ", ";", "\t", "  "]),
    *[st.booleans()] * 5,
)


@st.composite
def damaged(draw, text):
    """`text` with a few stretches replaced by things that upset parsers."""
    junk = st.one_of(
        st.text(max_size=3),
        st.sampled_from(
            [",", ";", '"', "\n", "#", "nan", "1e999", "-1", "[", "{}", "null", "²", "9" * 400, "=", "[]"]
        ),
    )
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(junk) + text[start + draw(st.integers(0, 6)) :]
    return text


def read_or_refused(read, path, text):
    """What `read` makes of the text, or None if it refuses. Any other exception fails the test."""
    path.write_text(text, encoding="utf-8")
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", DickeLabWarning)
        return read(path)
    return None
