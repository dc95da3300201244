"""How R and Stata spell things, and what to write here instead."""

import re

_NATURAL_SPLINE = "Write cr(x, df=4, constraints='center') for a natural cubic spline."
_NAMES = {
    **dict.fromkeys(("factor", "ordered"), "Write C(x)."),
    "relevel": "Write C(x, contr.treatment('reference level')).",
    "interaction": "Write a * b, or a:b.",
    **dict.fromkeys(("ns", "nsk", "rcs"), _NATURAL_SPLINE),
    **dict.fromkeys(("pspline", "te", "ti"), "Write s(x) for a penalised spline in one covariate."),
    **dict.fromkeys(("s", "offset"), "Add it to the other terms, and not inside one."),
    **{
        name: f"Write np.{name}(x)."
        for name in ("sqrt", "log1p", "expm1", "sin", "cos", "floor", "ceil")
    },
    "ln": "Write log(x).",
    "ceiling": "Write np.ceil(x).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    **dict.fromkeys(("mean", "sd"), "Write center(x) or scale(x)."),
    "cut": "Make the groups a column first, with pd.cut.",
    "c": "Write a list, such as [1, 2].",
    **{name: f"Pass {name}='column' instead." for name in ("strata", "cluster", "frailty")},
    "tt": "For an effect that changes with time, pass varying=['x'] to SplinePH.",
}
_VALUES = {"TRUE": "True", "FALSE": "False", "NULL": "None", "Inf": "np.inf", "NA": "np.nan"}
_SYNTAX = {
    # "as" and "is" are Python's keywords, so these are not even read as calls.
    r"\bas\.factor\(": "Write C(x).",
    r"\bas\.(numeric|integer)\(": "Write I(x * 1).",
    r"\bis\.na\(": "Write np.isnan(x).",
    r"%in%": "For x %in% c(1, 2), write np.isin(x, [1, 2]).",
    r"&&|\|\|": "Write (a) & (b) for 'and', and (a) | (b) for 'or'.",
    r"!(?!=)": "Write ~(condition) for 'not'.",
    r"Boundary\.knots": "The boundary knots are lower_bound= and upper_bound=.",
    r"#": "Write a * b for Stata's a##b, and a:b for a#b.",
    r"\$": "Name a column alone, without its table.",
}
_SURV_TYPES = {
    "interval2": "Write Interval(left, right).",
    "interval": "Write Interval(time, time2, status, coding='R').",
    "left": "Write Interval(np.where(event == 1, time, 0), time).",
    "right": "Write Surv(time, event).",
    "counting": "Write Surv(start, stop, event).",
}


def for_function(name: str) -> str | None:
    return _NAMES.get(name)


def for_value(name: str) -> str | None:
    if name in _VALUES:
        return f"Write {_VALUES[name]}."
    if stata := re.fullmatch(r"(i|ib\d+|c)\.(\w+)", name):
        return f"Write {stata[2]}." if stata[1] == "c" else f"Write C({stata[2]})."
    return None


def for_syntax(source: str) -> str | None:
    return next((remedy for mark, remedy in _SYNTAX.items() if re.search(mark, source)), None)


def for_surv_type(kind: object) -> str:
    return _SURV_TYPES.get(str(kind), "Write Interval(left, right) or Surv(time, event).")
