"""What the plots of uncertainty draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import FillBetweenPolyCollection

import bayes_ic as bi
from tests.support import bundled, mixed
from tests.test_contract import result

A, B = {"g": "b"}, {"g": "a"}
ONE = {"x": 0, "g": "a"}


def bands(ax):
    return [own for own in ax.collections if isinstance(own, FillBetweenPolyCollection)]


def colours(ax):
    return {
        line.get_label().split(", ")[-1]: line.get_color()
        for line in ax.lines
        if "=" in line.get_label()
    }


@pytest.mark.parametrize("kind", ["fit", "sample"])
def test_nested_bands_and_single_draws_are_the_results_own(kind):
    found, times = result("SplinePH", kind), [1, 1.5, 2]
    ax = found.plot("survival", ONE, times=times, level=[0.95, 0.5], lines=5)
    for band, level in zip(bands(ax), [0.5, 0.95], strict=True):
        limits = found.survival(ONE, times, level)[["lower", "upper"]]
        np.testing.assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(limits))
    single = found.draws("survival", ONE, times, draws=5).squeeze()
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[1:]], single)


def test_a_hazard_stops_with_the_data_and_survival_fades():
    fit = bundled(bi.SplinePH, "cosmesis").fit()
    assert 40 < fit.plot("hazard").get_xlim()[1] < 48
    ax = fit.plot("survival", {"treatment": "RT"})
    window = ax.lines[0].get_clip_path().get_fully_transformed_path().vertices
    assert ax.get_xlim()[1] == 60
    assert 40 < ax.transData.inverted().transform(window)[:, 0].max() < 48
    assert fit.plot("hazard", times=np.arange(1, 61)).get_ylim()[1] < 0.4


def test_a_group_has_one_colour_everywhere():
    post, data = result("SplinePH", "sample"), mixed(200)
    known = colours(post.plot("survival"))
    assert len(set(known.values())) == 2
    for ax in (
        result("Turnbull", "fit").plot("cumulative_hazard"),
        post.plot("hazard", {"x": 1, "g": ["b", "a"]}),
        post.plot("hazard", {"x": 1, "g": "b"}),
        post.plot("survival", panels=True)[1],
        bi.plot_band(post.draws("survival").isel(row=[1, 0])),
        bi.CoxPH("Interval(left, right) ~ C(g, contr.treatment('b'))", data).fit().plot(),
    ):
        assert colours(ax) and colours(ax).items() <= known.items()


def test_a_covariate_of_zeros_and_ones_is_two_groups():
    data = mixed().assign(arm=lambda own: 1 * (own["g"] == "b"))
    ax = bi.Parametric("Interval(left, right) ~ x + arm", data).fit().plot()
    assert list(colours(ax)) == ["arm = 0", "arm = 1"]


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_legends_stand_outside_the_axes_and_inside_the_figure(layout):
    figure, ax = plt.subplots(layout=layout)
    result("SplinePH", "sample").plot("hazard", {"x": np.arange(8), "g": "a"}, ax)
    result("SplinePH", "fit").plot("hazard", {"x": np.arange(8), "g": "a"}, ax)
    figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0 + 1
    assert 0 <= box.x0 < box.x1 <= figure.bbox.width


def test_panels_take_overlays_and_log_axes():
    panels = result("SplinePH", "sample").plot("hazard", panels=True, log="xy")
    assert result("Parametric", "fit").plot("hazard", ax=panels, log="xy") == panels
    assert [ax.get_title() for ax in panels] == ["g = a", "g = b"]
    assert all((ax.get_xscale(), ax.get_yscale()) == ("log", "log") for ax in panels)
    assert len(panels[0].figure.legends) == 1
    with pytest.raises(ValueError, match="need 2 Axes"):
        result("Parametric", "fit").plot("hazard", ax=panels[:1])
    with pytest.raises(ValueError, match="one level"):
        result("Parametric", "fit").plot("forest", level=[0.5, 0.9])


@pytest.mark.parametrize(
    ("family", "kind"), [("SplinePH", "sample"), ("SplinePH", "fit"), ("CoxPH", "fit")]
)
def test_a_contrasts_density_has_its_mass_between_its_limits(family, kind):
    found = result(family, kind)
    for quantity, how in (("hazard", "ratio"), ("survival", "difference")):
        x, height = found.plot_contrast(quantity, A, B, 1.5, kind=how).lines[0].get_data()
        lower, upper = found.contrast(quantity, A, B, 1.5, kind=how).iloc[0][["lower", "upper"]]
        inside, x = (x > lower) & (x < upper), np.log(x) if how == "ratio" else x
        assert np.trapezoid(height[inside], x[inside]) == pytest.approx(0.95, abs=0.015)


def test_a_band_from_any_array():
    values = np.random.default_rng(0).normal(size=(2, 500, 4, 2)) - np.arange(4)[:, None]
    draws = xr.DataArray(
        values, {"arm": ["$a", "_b$"]}, ("chain", "draw", "time", "arm"), "survival"
    )
    ax = bi.plot_band(draws, times=[4, 3, 2, 1])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.median(values, (0, 1))[::-1, 1])
    assert ax.get_ylim()[0] < -4.5
    ax.figure.canvas.draw()
    with pytest.raises(bi.DataError, match="chain and draw"):
        bi.plot_band(draws.mean(("chain", "draw")))
