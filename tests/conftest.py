import gc

import matplotlib
import pytest

matplotlib.use("Agg")
# Compiling makes millions of objects. This halves the time spent scanning them.
gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
