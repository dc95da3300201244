import gc

import matplotlib
import pytest

matplotlib.use("Agg")
gc.set_threshold(50_000)  # compiling makes millions of objects, which are otherwise scanned often


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
