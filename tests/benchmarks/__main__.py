"""Print the tables of the performance page: ``python -m tests.benchmarks [--write] [part ...]``."""

import argparse

from tests.benchmarks import accuracy, bias, costs, features, heston, likelihoods, scaling

PARTS = {
    part.__name__: part
    for part in (
        costs.costs,
        accuracy.accuracy,
        features.typed,
        features.per_path,
        features.jumps,
        heston.heston,
        likelihoods.likelihoods,
        scaling.threads,
        scaling.memory,
        scaling.start,
        bias.bias,
    )
}

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parser.add_argument("--write", action="store_true", help="also replace the manual's figures")
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"no part {min(unknown)}; choose from {', '.join(PARTS)}")
for name in arguments.parts or PARTS:
    for result in PARTS[name]():
        print(result, end="\n\n", flush=True)
        if arguments.write:
            result.write()
