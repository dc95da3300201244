"""Reading flags in such a way that none is dropped."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import typer
from typer.core import TyperCommand

from bayes_ic.parameters.priors import Prior

_NUMBERS = re.compile(r"[\d.][\d.,eE+-]*")


class StrictCommand(TyperCommand):
    """Refuses a second value for a flag that takes one. Typer would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(given).items():
            if flag.multiple:
                continue
            if count > 1:
                ctx.fail(f"{'/'.join(flag.opts + flag.secondary_opts)} may be given only once.")
            if flag.opts[0].startswith("--") and _has_two_numbers(flag.opts[0], args):
                ctx.fail(f"{flag.opts[0]} takes one value, without spaces.")
        return super().parse_args(ctx, args)


def _has_two_numbers(flag: str, args: list[str]) -> bool:
    """As in ``--level 0.9 0.95``, where ``predict`` would take the second for a time."""
    words = [word for arg in args for word in arg.split("=", 1)]
    return any(
        word == flag and _NUMBERS.fullmatch(first) and _NUMBERS.fullmatch(second)
        for word, first, second in zip(words, words[1:], words[2:], strict=False)
    )


def described(help: str) -> Any:
    return typer.Option(help=help)


def given(**values: Any) -> dict[str, Any]:
    """The values of those flags that were given."""
    return {name: own for name, own in values.items() if own is not None and own is not False}


def literal(text: str | None) -> Any:
    """A number, a list of numbers, a truth value or a word."""
    if text is None:
        return None
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return {"true": True, "false": False}.get(text.lower(), text)


def with_pairs(
    values: dict[str, Any], texts: Iterable[str] | None, read: Callable[[str], Any] = literal
) -> dict[str, Any]:
    """The values, and those written name=value."""
    pairs = list(values.items())
    for text in texts or []:
        if "=" not in text:
            raise ValueError(f"{text!r} must be written name=value.")
        name, value = text.split("=", 1)
        pairs.append((name.strip(), read(value.strip())))
    return _once_each(pairs)


def priors(texts: list[str] | None) -> dict[str, Prior] | None:
    pairs = []
    for text in texts or []:
        pattern = r"(.+?)\s*[=~]\s*(\w+)\(\s*((?:\w+\s*=[^()]*)?)\)"
        if not (found := re.fullmatch(pattern, text.strip())):
            raise ValueError(f"--prior {text!r} must be written like 'beta=Normal(mu=0, sigma=1)'.")
        name, distribution, arguments = found.groups()
        parameters = with_pairs({}, re.findall(r"[^,\s](?:[^,\[]|\[.*?\])*", arguments))
        pairs.append((name, Prior(distribution, **parameters)))
    return _once_each(pairs) or None


def rate(name: str, text: str | None) -> Any:
    """A test's error rate: a number, or a prior."""
    if text is None or "(" not in text:
        return literal(text)
    if "=" not in text:
        raise ValueError(f"--{name} is a number, or is written like 'Beta(alpha=90, beta=10)'.")
    return (priors([f"{name}={text}"]) or {})[name]


def _once_each[T](pairs: list[tuple[str, T]]) -> dict[str, T]:
    found: dict[str, T] = {}
    for name, value in pairs:
        if name in found:
            raise ValueError(f"{name!r} is given twice: {found[name]!r} and {value!r}. Keep one.")
        found[name] = value
    return found
