from indexer.lru import LRU


def test_getting_counts_as_a_use_and_peeking_does_not():
    cache = LRU(3)
    for key in "abc":
        cache.put(key, key.upper())
    assert cache.get("a") == "A"
    assert cache.peek("b") == "B"
    assert dict(cache.items()) == {"a": "A", "b": "B", "c": "C"}
    assert cache.put("d", "D") == ["B"]
    assert cache.get("b") is None


def test_a_capacity_in_sizes_keeps_no_value_that_is_larger():
    cache = LRU(5, size_of=len)
    cache.put(1, "aa")
    cache.put(2, "bb")
    assert cache.put(2, "ccc") == []
    assert cache.size == 5
    assert cache.get_or_create(3, lambda: "too large") == "too large"
    cache.put(2, "too large")
    assert cache.items() == [(1, "aa")]


def test_resizing_keeps_the_order_of_use():
    cache = LRU(4)
    for key in range(4):
        cache.put(key, key)
    cache.get(0)
    assert cache.resize(3) == [1]
    assert cache.shrink(0) == [2, 3, 0]
