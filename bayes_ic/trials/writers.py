"""A table of text as Word, LaTeX, HTML or Markdown. In each, the text stays text."""

import html
import io
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_ic.results.display import without_mathjax

#: In Word, the points that a letter takes, and those of a cell's two margins.
_LETTER, _MARGINS = 5.2, 16


def _written(cells: pd.DataFrame, style: str) -> str:
    from tabulate import tabulate

    return tabulate(cells.to_numpy().tolist(), list(cells.columns), style, disable_numparse=True)


def as_text(cells: pd.DataFrame, title: str, notes: list[str]) -> str:
    return "\n".join(filter(None, [title, _written(cells, "simple"), *notes]))


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", text)


def as_markdown(cells: pd.DataFrame, title: str, notes: list[str]) -> str:
    table = _written(cells.map(_markdown_text).rename(columns=_markdown_text), "pipe")
    heading = [f"**{_markdown_text(title)}**"] if title else []
    return "\n\n".join([*heading, table, *(f"*{_markdown_text(own)}*" for own in notes)]) + "\n"


def as_html(cells: pd.DataFrame, title: str, notes: list[str]) -> str:
    heading = f"<p><strong>{html.escape(title)}</strong></p>" if title else ""
    table = cells.to_html(index=False, border=0, justify="left", escape=True)
    below = f"<p><small>{'<br>'.join(map(html.escape, notes))}</small></p>"
    return without_mathjax(heading + table + below)


def as_page(cells: pd.DataFrame, title: str, notes: list[str]) -> str:
    look = (
        "body{font-family:sans-serif}table{border-collapse:collapse;border-block:2px solid}"
        "th{border-bottom:1px solid}th,td{padding:.2em .7em}"
    )
    head = (
        f'<meta charset="utf-8"><title>{html.escape(title or "Table")}</title><style>{look}</style>'
    )
    return f"<!doctype html>\n{head}\n{as_html(cells, title, notes)}\n"


def _latex_text(text: str) -> str:
    """The braces keep a leading bracket or star from being read as part of the line's end."""
    from pylatexenc.latexencode import unicode_to_latex

    plain = unicode_to_latex(text, unknown_char_warning=False).replace("|", r"\textbar{}")
    return "{}" + plain if plain[:1] in ("[", "*") else str(plain)


def _latex_heading(text: str) -> str:
    lines = r"\\".join(map(_latex_text, re.split(r"(?<=:) | (?=\(\d|interaction)", text)))
    return rf"\shortstack[l]{{\strut {lines}}}"


def as_latex(cells: pd.DataFrame, title: str, notes: list[str]) -> str:
    table = _written(cells.map(_latex_text).rename(columns=_latex_heading), "latex_raw")
    caption = [rf"\caption{{{_latex_text(title)}}}"] if title else []
    below = [rf"\par\smallskip {_latex_text(own)}" for own in notes]
    size = r"\footnotesize\setlength{\tabcolsep}{4pt}"
    fitted = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{" + table + "}"
    return "\n".join([r"\begin{table}", *caption, size, fitted, *below, r"\end{table}", ""])


def _widths(column: Sequence[str]) -> tuple[float, float]:
    """In points: the least that breaks no word or figure, and what would break nothing."""
    heading, *cells = column
    figures = [own for own in cells if re.match(r"[<>]?\d", own)]
    pieces = [*figures, *(word for own in column for word in own.split())]
    longest = max(map(len, pieces)), max(*map(len, cells), *map(len, pieces), min(len(heading), 22))
    return _MARGINS + _LETTER * longest[0], _MARGINS + _LETTER * longest[1]


def as_word(cells: pd.DataFrame, title: str, notes: list[str]) -> bytes:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches, Pt, RGBColor

    document, texts = docx.Document(), [list(cells.columns), *cells.to_numpy().tolist()]
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.size, document.styles["Normal"].font.name = Pt(9), "Arial"
    columns = list(zip(*texts, strict=True))
    least, wanted = np.transpose(list(map(_widths, columns)))
    page, room = document.sections[0], 6.5 * 72
    page.left_margin = page.right_margin = Inches(1)
    if (least.sum() + wanted.sum()) / 2 > room:
        page.orientation, room = WD_ORIENT.LANDSCAPE, 9 * 72
        page.page_width, page.page_height = page.page_height, page.page_width
    share = np.clip((room - least.sum()) / max((wanted - least).sum(), 1), 0, 1)
    widths = least + share * (wanted - least)
    if title:
        document.add_paragraph().add_run(title).bold = True
    table = document.add_table(len(texts), len(columns), "Light Shading")
    table.style.font.color.rgb, table.autofit = RGBColor(0, 0, 0), False
    # Rules above and below, without the style's stripes and its bold first column.
    look = table.style.element
    for part in look.xpath("w:tblStylePr[contains(@w:type, 'band') or contains(@w:type, 'Col')]"):
        look.remove(part)
    for column, points, own in zip(
        table.columns, widths * room / widths.sum(), columns, strict=True
    ):
        column.width = width = Pt(points)
        for cell, text in zip(column.cells, own, strict=True):
            cell.text, cell.width = text, width
            spacing = cell.paragraphs[0].paragraph_format
            spacing.space_before = spacing.space_after = Pt(2)
    document.add_paragraph("\n".join(notes)).paragraph_format.space_before = Pt(6)
    document.save(file := io.BytesIO())
    return file.getvalue()
