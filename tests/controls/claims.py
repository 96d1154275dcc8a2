"""Each reference row that `expect` can serve, as its arguments."""

import math

import numpy as np

import stochproc as sp
from tests.reference import ROWS, WIDER_ROWS, process_of
from tests.timed_models import model_of

_OTHERS = "exit_time_cdf", "exit_time_sf", "exit_time_quantile", "conditional_cdf"
SERVED = [
    row
    for row in ROWS + WIDER_ROWS
    if row["process"] != "Heston"
    and row.get("family") != "surface"
    and row["quantity"] not in _OTHERS
]
END_AND_TIME = [sp.Terminal(), sp.PassageTime()]


def claim_of(row):
    args, quantity = row["args"], row["quantity"]
    if "family" in row:
        process, lower, upper = model_of(row)
    else:
        process, lower, upper = process_of(row), args.get("lower"), args.get("upper")
    if "level" in args:
        lower, upper = (None, args["level"]) if args["level"] > row["x0"] else (args["level"], None)
    t_end, strike, levels = (
        args.get("T", math.inf),
        args.get("strike"),
        dict(lower=lower, upper=upper),
    )
    run = {"process": process, "x0": row["x0"], "t_end": t_end, "discount": args.get("rate")}

    def stops_on(level, way):
        def payoff(end, when):
            there = level(np.minimum(when, t_end) + 1e-12) if callable(level) else level
            return np.isfinite(when) & (way * (there - end) < 1e-8)

        return {"payoff": payoff, "of": END_AND_TIME, **levels}

    def option(end, is_alive):
        sign = 1 if args["kind"] == "call" else -1
        return np.where(is_alive, np.maximum(sign * (end - strike), 0), args["rebate"])

    def is_within(low, top):
        return (low > (lower or -math.inf)) & (top < (upper or math.inf))

    extremes, passage = [sp.Minimum(), sp.Maximum()], {"of": sp.PassageTime(), **levels}
    match quantity:
        case "hit_probability" | "exit_probability":
            return run | passage | {"payoff": np.isfinite}
        case "mean_hitting_time" | "mean_exit_time":
            return run | passage | {"payoff": lambda when: np.minimum(when, t_end)}
        case "upper_probability":
            return run | stops_on(upper, 1)
        case "lower_probability":
            return run | stops_on(lower, -1)
        case "terminal_cdf":
            return run | {"payoff": lambda end: end <= args["x"]}
        case "terminal_mean":
            return run | {"payoff": lambda end: end}
        case "expected_minimum" | "expected_maximum":
            return run | {"payoff": lambda x: x, "of": extremes[quantity == "expected_maximum"]}
        case "range_cdf":
            return run | {"payoff": is_within, "of": extremes}
        case "bond_price":
            return run | {"payoff": lambda r: 1.0, "discount": lambda r: r}
        case "discounted_call":
            return run | {"payoff": lambda r: np.maximum(r - strike, 0), "discount": lambda r: r}
        case "lookback_option":
            of = [sp.Maximum(), sp.Terminal()]
            return run | {"payoff": lambda top, end: np.maximum(top - (strike or end), 0), "of": of}
        case "barrier_option" if args["knock"] == "in":
            of = [sp.Terminal(), *extremes]
            return run | {"payoff": lambda end, *span: option(end, ~is_within(*span)), "of": of}
        case "barrier_option":
            paid = {"payoff": lambda end, when: option(end, np.isinf(when))}
            return run | paid | {"of": END_AND_TIME, **levels}
    raise LookupError(quantity)
