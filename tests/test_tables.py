"""Tables for a manuscript."""

import html
import re

import docx
import pytest

import bayes_ic as bi
from tests import processes
from tests.support import INF, quietly
from tests.test_contract import kinds, regressions, result

ONE, DATA = "Interval(left, right) ~ ", bi.datasets.load("veteran")
NASTY = r"[x] <b>&amp; 5% $a_1$ \input{y} | *z* #"


def cox(terms="celltype + karno", **arguments):
    return bi.CoxPH(ONE + terms, DATA, **arguments).fit()


def test_each_level_has_its_counts_and_the_summarys_figures():
    fit = cox(reference={"celltype": "large"})
    rows = bi.table(
        fit, labels={"celltype": "Histology", "adeno": "Adeno"}, digits=3
    ).cells.to_numpy()
    adeno = fit.summary().loc["celltype[T.adeno]"]
    ratio = "{ratio:.3f} ({ratio_lower:.3f} to {ratio_upper:.3f})".format(**adeno)
    assert rows[0].tolist() == ["Histology", "large", "26 / 27", "1 (reference)", ""]
    assert rows[1].tolist() == ["", "Adeno", "26 / 27", ratio, f"{adeno['p']:.3f}"]
    assert rows[4, [0, 4]].tolist() == ["karno", "<0.001"]


def test_a_truth_value_has_two_levels():
    fit = bi.CoxPH(ONE + "old", DATA.assign(old=DATA["age"] > 60)).fit()
    assert bi.table(fit).cells.iloc[:, 1].tolist() == ["False", "True"]


@regressions
@kinds
def test_every_coefficient_of_every_family_is_shown(family, kind):
    found = result(family, kind)
    cells = bi.table(found).cells
    ratios = cells.filter(like="% C").iloc[:, 0]
    assert (ratios != "1 (reference)").sum() == len(found.coef)
    assert cells.columns[-1] == ("p" if kind == "fit" else "P(ratio < 1)")


def test_results_stand_side_by_side_with_the_terms_that_they_have():
    fits = {"Crude": cox("C(trt)"), "Adjusted": cox("karno + C(trt) * celltype")}
    table = bi.table(fits, ["C(trt)", "karno"], labels={("trt", 2): "Test"})
    assert table.cells.iloc[:, :2].to_numpy().tolist() == [
        ["trt", "1"],
        ["", "Test"],
        ["karno", ""],
    ]
    assert (table.cells["Crude: Hazard ratio (95% CI)"] == "").tolist() == [False, False, True]
    assert "In an interaction" in table.notes[-1]
    fewer = bi.CoxPH(ONE + "C(trt)", DATA[:100]).fit()
    assert list(bi.table([fits["Crude"], fewer]).cells).count("Events / n") == 2
    with pytest.raises(ValueError, match="'age' is not a column"):
        bi.table(fits, "age")


def test_parts_pools_and_doubts_are_shown():
    several = bi.table(processes.model_of("deaths", "g").fit()).cells
    assert several["Variable"][::2].tolist() == ["well->ill: g", "well->dead: g", "ill->dead: g"]
    pooled = bi.pool(
        [
            bi.CoxPH(ONE + "karno", DATA.assign(karno=DATA["karno"] + k * DATA["trt"])).fit()
            for k in (0, 1)
        ]
    )
    assert len(bi.table(pooled).cells) == 1
    data = {"left": [0, 1, 5, 5], "right": [1, 2, INF, INF], "x": [1, 1, 0, 0]}
    table = bi.table(quietly(bi.CoxPH(ONE + "x", data).fit))
    assert "\N{DAGGER}" in table.cells.iloc[0, 1] and "Did not converge" in table.notes[-1]


def test_subgroups_and_conventional_analyses_have_tables():
    model = bi.CoxPH(ONE + "treatment", bi.datasets.load("cosmesis").assign(odd=[0, 1] * 47))
    analyses = bi.table(bi.conventional(model)).cells
    assert analyses["Analysis"][::2].tolist() == ["Interval", "Right end", "Midpoint"]
    found = bi.subgroups(model, "treatment", "odd", level=0.9)
    cells = bi.table(found).cells
    assert cells["Hazard ratio (90% CI)"][2].startswith(f"{found['ratio'][2]:.2f} (")
    assert cells["p for interaction"].tolist() == ["", f"{found['p_interaction'][1]:.3f}", ""]


def test_users_text_stays_text(tmp_path):
    table = bi.table(cox(), labels={"celltype": NASTY + "\n\x07"}, title=NASTY)
    for ending in ("docx", "tex", "html", "md"):
        table.save(tmp_path / f"t.{ending}")
    word = docx.Document(tmp_path / "t.docx")
    assert word.paragraphs[0].text == NASTY
    assert [
        [cell.text for cell in row.cells] for row in word.tables[0].rows[1:]
    ] == table.cells.to_numpy().tolist()
    latex, page, markdown = (
        (tmp_path / f"t.{own}").read_text("utf-8") for own in ("tex", "html", "md")
    )
    assert html.escape(NASTY) in page and "<b>" not in page + table._repr_html_()
    assert r"\input" not in latex and not re.search(r"(?<!\\)[%$#_|]|^\s*\[", latex, re.MULTILINE)
    row = re.split(r"(?<!\\)\|", markdown.splitlines()[4])[1].strip()
    assert re.sub(r"\\(.)", r"\1", row) == NASTY and not re.search(
        r"[<*\[$]", re.sub(r"\\.", "", row)
    )
    with pytest.raises(ValueError, match="'.docx', '.tex'"):
        table.save(tmp_path / "t.pdf")
