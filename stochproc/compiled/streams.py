"""A random stream for each path: Blackman and Vigna's xoshiro256++, keyed by seed and index.

The streams of n paths are an array of shape ``(4, n)``, so that a loop over paths vectorises.
"""

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import Index, Word, inlined, kernel
from stochproc.support.arrays import Floats
from stochproc.support.checks import seeded

Words = NDArray[np.uint64]
Seed = int | np.random.SeedSequence
Random = Seed | np.random.Generator | np.random.BitGenerator | np.random.RandomState | None
"""What a user may pass as `rng`."""

WITH_TOLERANCE, WITHOUT_TOLERANCE, PILOT, SECOND_FACTOR = range(4)
"""The families of streams."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_FIRST, _MIX_SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def resolve_seed(rng: object) -> Seed:
    """Return a seed that, passed as `rng`, repeats the run. A generator is advanced once."""
    if isinstance(rng, np.random.SeedSequence):
        return rng
    if isinstance(rng, np.random.BitGenerator):
        rng = np.random.Generator(rng)
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        return int.from_bytes(rng.bytes(16), "little")
    if type(rng) is int and rng >= 0:
        return rng
    sequence = seeded(np.random.SeedSequence, rng)
    return int(sequence.entropy) if isinstance(sequence.entropy, int | np.integer) else sequence


def stream_key(seed: Seed, family: int) -> Words:
    """Hash a seed into a key. The keys of two families share no stream."""
    sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    return sequence.generate_state(4 * (family + 1), np.uint64)[-4:].view(np.uint64)


def is_same_seed(first: Seed, second: Seed) -> bool:
    """Whether two seeds give the same streams, as 1 and ``SeedSequence(1)`` do."""
    return first is second or np.array_equal(stream_key(first, 0), stream_key(second, 0))


def open_streams(key: Words, paths: NDArray[np.intp]) -> Words:
    """Return the streams of the paths with these numbers."""
    streams = np.empty((4, len(paths)), np.uint64)
    _seed_streams(key, paths.astype(np.uint64), streams)
    return streams


def split_streams(streams: Words) -> Words:
    """Return a second stream for each path, seeded from its first."""
    children = np.empty_like(streams)
    _seed_children(streams, children)
    return children


def draw_uniforms(streams: Words, rows: NDArray[np.intp], n: int) -> Floats:
    """Draw `n` uniforms from each of the chosen streams."""
    out = np.empty((len(rows), n))
    _fill_uniforms(streams, rows, out)
    return out


@inlined
def _rotate(word: Word, places: int) -> Word:
    return (word << np.uint64(places)) | (word >> np.uint64(64 - places))


@inlined
def xoshiro(s0: Word, s1: Word, s2: Word, s3: Word) -> tuple[Word, Word, Word, Word, Word]:
    """Return 64 random bits and the next state."""
    bits = _rotate(s0 + s3, 23) + s0
    s2_mixed, s3_mixed = s2 ^ s0, s3 ^ s1
    s2_next = s2_mixed ^ (s1 << np.uint64(17))
    return bits, s0 ^ s3_mixed, s1 ^ s2_mixed, s2_next, _rotate(s3_mixed, 45)


@inlined
def next_bits(streams: Words, i: Index) -> Word:
    """Draw 64 bits for path `i`."""
    bits, streams[0, i], streams[1, i], streams[2, i], streams[3, i] = xoshiro(
        streams[0, i], streams[1, i], streams[2, i], streams[3, i]
    )
    return bits


@inlined
def as_uniform(bits: Word) -> float:
    """Turn a word into a number in the open interval (0, 1)."""
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def next_uniform(streams: Words, i: Index) -> float:
    """Draw from the open interval (0, 1)."""
    return as_uniform(next_bits(streams, i))


@inlined
def counted_uniform(key: Word, count: int) -> float:
    """Return uniform number `count` of the SplitMix64 sequence that starts from `key`."""
    return as_uniform(_scramble(key + np.uint64(count) * _GOLDEN))


@inlined
def _scramble(word: Word) -> Word:
    """SplitMix64's output function, a bijection."""
    word = (word ^ (word >> np.uint64(30))) * _MIX_FIRST
    word = (word ^ (word >> np.uint64(27))) * _MIX_SECOND
    return word ^ (word >> np.uint64(31))


@kernel
def _seed_streams(key: Words, paths: Words, streams: Words) -> None:
    for word in range(4):
        for i in range(streams.shape[1]):
            counter = paths[i] * np.uint64(4) + np.uint64(word + 1)
            streams[word, i] = _scramble(key[word] ^ _scramble(counter * _GOLDEN))


@kernel
def _seed_children(streams: Words, children: Words) -> None:
    for word in range(4):
        for i in range(streams.shape[1]):
            children[word, i] = _scramble(next_bits(streams, i))


@kernel
def _fill_uniforms(streams: Words, rows: NDArray[np.intp], out: Floats) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = next_uniform(streams, rows[row])
