from jcc_pyomo import bench


def test_contenders_take_turns_on_the_same_numbers():
    calls = []

    def contender(name):
        return lambda number: calls.append(name) or number

    times = bench.race({name: contender(name) for name in "ab"}, warmup=2, repetitions=10)
    assert "".join(calls) == "aabb" * 6
    assert times["values"].tolist() == [list(range(2, 12))] * 2
    assert (times.seconds_min <= times.seconds).all()
