"""What stays in a cache that cannot hold a whole series."""

from types import SimpleNamespace

from pico_recon.recon.cache import Cache, Entry

FREE = 4 * 800  # bytes, of which a quarter holds 8 entries


def hits(cache, slices, nbytes=100):
    found = 0
    for number in slices:
        entry = cache.take((number,), "key")
        found += entry is not None
        cache.put((number,), entry or Entry("key", SimpleNamespace(nbytes=nbytes)), FREE)
    return found


def test_a_series_that_does_not_fit_still_finds_most_of_its_slices():
    cache = Cache()
    assert hits(cache, range(10)) == 0
    assert all(7 <= hits(cache, range(10)) <= 8 for _ in range(12))


def test_slices_that_the_scan_has_left_make_room():
    cache = Cache()
    hits(cache, range(8))
    hits(cache, [*range(10, 14)] * 2)
    assert hits(cache, range(10, 14)) == 4


def test_the_latest_entry_stays_and_so_do_those_that_take_no_room():
    cache = Cache()
    hits(cache, ["shift"], 0)
    assert hits(cache, [0, 1, 1, 0], 1000) == 1 and hits(cache, ["shift"], 0) == 1
