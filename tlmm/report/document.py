"""`Report`: a summary or a table, in each format and saved to a file."""

import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from tlmm.errors import ModelError
from tlmm.report.content import Content
from tlmm.report.formats import latex, spreadsheet, text_formats


def _encoded(text: str, encoding: str) -> bytes:
    try:
        return text.encode(encoding)
    except UnicodeEncodeError as error:
        around = text[max(error.start - 20, 0) : error.end + 20]
        raise ModelError(
            f"The text {around!a} holds a byte that is no character, so it cannot be saved. Read "
            "the label or caption with its own encoding, such as 'latin-1'."
        ) from error


def _write(path: Path, content: bytes) -> None:
    """By a rename, so that a failure leaves the old file whole. A link and permissions are kept."""
    target = path.resolve()
    is_special = target.exists() and not (target.is_file() and os.access(target, os.W_OK))
    if is_special or not os.access(target.parent, os.W_OK):
        path.write_bytes(content)  # no rename is possible, and any error names the user's path
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class Report(Content):
    """A summary or a table of fits. It prints as text, and shows as HTML in a notebook."""

    def as_text(self) -> str:
        """Plain text in aligned columns.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.summary().as_text().splitlines()[0]
        'Linear mixed model with the multivariate t, fitted by Cox-Reid REML'
        """
        return text_formats.as_text(self)

    def as_html(self) -> str:
        """An HTML fragment.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> html = fit.summary().as_html()
        """
        return text_formats.as_html(self)

    def as_latex(self, long: bool | None = None) -> str:
        """LaTeX that fits an article's page. Its first line names the packages that it needs.

        A short table needs only booktabs. Without a caption it can go in a table environment.

        Parameters
        ----------
        long : bool, optional
            Whether to break across pages, with longtable. By default, only if a page is too short.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> latex = fit.summary().as_latex()
        """
        return latex.as_latex(self, long)

    def as_markdown(self) -> str:
        """Markdown, with pipe tables.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> markdown = fit.summary().as_markdown()
        """
        return text_formats.as_markdown(self)

    def to_frame(self) -> pd.DataFrame:
        """The cells as they are printed, as text. The notes are in `attrs["notes"]`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> cell = fit.summary().to_frame().loc[("Fixed effects", "age"), "Estimate"]
        """
        return spreadsheet.to_frame(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a .tex, .docx, .html, .md, .csv or .txt file. Word needs `tlmm[docx]`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.summary().save("summary.docx")  # doctest: +SKIP
        """
        file = Path(path).expanduser()
        suffix = file.suffix.lower()
        writers: dict[str, Callable[[], str]] = {
            ".tex": self.as_latex,
            ".html": lambda: f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.as_html()}\n',
            ".md": self.as_markdown,
            ".csv": lambda: spreadsheet.as_csv(self),
            ".txt": lambda: self.as_text() + "\n",
        }
        if suffix == ".docx":
            from tlmm.report.formats import word

            _write(file, word.as_word(self))
        elif suffix in writers:
            encoding = "utf-8-sig" if suffix == ".csv" else "utf-8"  # Excel needs the mark
            _write(file, _encoded(writers[suffix](), encoding))
        else:
            raise ModelError(
                f"Cannot tell the format of {file.name!r}. "
                f"End its name with {', '.join(writers)} or .docx."
            )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
