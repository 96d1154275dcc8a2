"""Path i depends only on the seed, on i and on what is simulated."""

import math

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from stochproc.compiled import streams
from tests.checks import Z_LIMIT, assert_law
from tests.runs import CIR, METHODS, RUNS, assert_same, fingerprints, run, seed_of

every_run = pytest.mark.parametrize(("scheme", "method"), RUNS)
every_method = pytest.mark.parametrize("method", METHODS)
WORD = 2**64


def xoshiro256_plus_plus(state):
    """Blackman and Vigna's generator, in Python's integers."""

    def rotated(word, places):
        high, low = divmod(word << places, WORD)
        return low + high

    a, b, c, d = state
    while True:
        yield (rotated((a + d) % WORD, 23) + a) % WORD
        a, b, c, d = a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << 17) % WORD, rotated(b ^ d, 45)


def ends(**options):
    """Return the end values of Brownian paths, each of which takes about one step."""
    return sp.measure(sp.BrownianMotion(), sp.Terminal(), x0=0, t_end=1, tol=9, **options).value


@every_run
def test_a_path_is_the_same_alone_and_among_others(scheme, method):
    whole = fingerprints(run(scheme, method, n_paths=20))
    assert len(set(whole)) == 20
    assert_same(run(scheme, method), whole[:1])
    assert_same(run(scheme, method, first_path=13), whole[13:14])
    assert_same(run(scheme, method, first_path=3, n_paths=9), whole[3:12])


@every_run
def test_each_entry_of_an_array_of_starts_gives_the_path_that_it_gives_alone(scheme, method):
    starts = [0.3, 0.0, 2.5, 1e-3, 0.3]
    together = fingerprints(run(scheme, method, x0=starts, first_path=2))
    for i, x0 in enumerate(starts):
        assert_same(run(scheme, method, x0=x0, first_path=2 + i), together[i : i + 1])


@pytest.mark.parametrize(("scheme", "method"), [each for each in RUNS if each[1] != "simulate"])
def test_paths_of_a_large_run_do_not_depend_on_how_it_is_cut(scheme, method):
    n_paths = 9000 if method == "first_passage" else 1500
    starts = np.linspace(0.01, 0.8, n_paths)
    whole = fingerprints(run(scheme, method, x0=starts, workers=1))
    assert_same(run(scheme, method, x0=starts[731:], first_path=731, workers=3), whole[731:])


def test_a_stored_path_is_the_same_in_a_run_of_1000_and_in_one_of_5000():
    alone = run("exact", "simulate", first_path=731)
    for n_paths in (1000, 5000):
        assert_same(run("exact", "simulate", n_paths=n_paths)[731:732], alone)


def test_no_path_is_shared_among_seeds_or_among_distant_indices():
    seeds = [0, 1, 2, 2**32, 2**64 + 1, [1, 1], *np.random.SeedSequence(1).spawn(2)]
    samples = [ends(rng=seed, n_paths=2000) for seed in seeds]
    samples += [ends(rng=1, n_paths=2000, first_path=2**k) for k in (16, 32, 53, 61)]
    assert len(np.unique(samples)) == np.size(samples)


def test_first_passage_and_simulate_share_no_path():
    options = {"x0": 0, "t_end": 1, "n_paths": 1000, "rng": 1}
    unstopped = sp.first_passage(sp.BrownianMotion(), lower=-9, upper=9, **options).values
    assert abs(np.corrcoef(unstopped, ends(rng=1, n_paths=1000))[0, 1]) < Z_LIMIT / math.sqrt(1000)


def test_neighbouring_paths_and_neighbouring_seeds_are_independent():
    """Dependence would spoil the law of a sum or a difference. Four checks at 1e-6 each."""
    first, second = ends(rng=1, n_paths=40_000), ends(rng=2, n_paths=40_000)
    for a, b in ((first, second), (first[::2], first[1::2])):
        assert_law((a + b) / math.sqrt(2), stats.norm())
        assert_law((a - b) / math.sqrt(2), stats.norm())


@every_method
@pytest.mark.parametrize(
    "make",
    [lambda: None, np.random.SeedSequence, np.random.default_rng, np.random.PCG64],
    ids=["none", "sequence", "generator", "bit-generator"],
)
def test_the_seed_of_a_result_repeats_an_unseeded_run(method, make):
    first, second = (run("exact", method, rng=make(), n_paths=3) for _ in range(2))
    assert_same(run("exact", method, rng=seed_of(first), n_paths=3), first)
    assert not set(fingerprints(first)) & set(fingerprints(second))


def test_a_seed_sequence_is_not_used_up_and_stands_for_its_number():
    sequence = np.random.SeedSequence(7)
    assert ends(rng=sequence) == ends(rng=sequence) == ends(rng=7) == ends(rng=np.int64(7))
    assert sequence.n_children_spawned == 0


def test_a_run_advances_a_generator_once_whatever_its_size():
    small, large = np.random.default_rng(3), np.random.default_rng(3)
    first = ends(rng=small)
    assert first == ends(rng=large, n_paths=500)[0]
    assert small.bit_generator.state == large.bit_generator.state
    assert ends(rng=small) != first


def test_a_mistaken_call_does_not_advance_a_generator():
    generator = np.random.default_rng(3)
    with pytest.raises(ValueError, match="workers"):
        ends(rng=generator, workers=0)
    assert generator.random() == np.random.default_rng(3).random()


@every_method
def test_numpys_global_state_is_neither_read_nor_changed(method):
    first = run("exact", method)
    np.random.random()  # noqa: NPY002
    before = np.random.get_state()  # noqa: NPY002
    assert_same(run("exact", method), first)
    run("exact", method, rng=None)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_moving_both_ends_of_time_only_shifts_the_path():
    early, late = (sp.simulate(CIR, x0=1, t0=t, t_end=t + 1, tol=0.1, rng=0)[0] for t in (0, -8))
    np.testing.assert_array_equal(late.values, early.values)
    np.testing.assert_array_equal(late.times, early.times - 8)


def test_the_streams_are_xoshiro256_plus_plus():
    state = streams.open_streams(streams.stream_key(family=0, seed=0), np.arange(3))
    state[:, 0] = 1, 2, 3, 4
    references = [xoshiro256_plus_plus(column) for column in state.T.tolist()]
    for _ in range(2):  # The second draw goes on from the first.
        expected = [[next(words) >> 12 for _ in range(100)] for words in references]
        uniforms = streams.draw_uniforms(state, np.arange(3), 100)
        np.testing.assert_array_equal(uniforms * 2**52 - 0.5, expected)
