"""How tasks are handed to the machines of a cluster."""

from collections import Counter, deque

import numpy as np

from napari_morphflow.pipeline.engine.cluster import _free_places, _Stretches


def test_each_machine_gets_long_stretches_of_tasks_in_few_batches():
    threads = {f"tcp://node{node}:{port}": 1 for node in range(6) for port in range(16)}
    waiting, places = _Stretches(36_000), deque(_free_places(threads, Counter()))
    machines, sizes = np.full(36_000, -1), []
    while waiting.left:
        batch = waiting.batch_for(places[0], len(threads))
        assert (machines[batch] == -1).all()
        machines[batch] = int(places[0][len("tcp://node")])
        sizes.append(len(batch))
        places.rotate(-1)
    assert np.bincount(machines).min() > 5900
    assert np.count_nonzero(np.diff(machines)) < 100
    assert len(sizes) < 6000
    assert set(sizes[-len(threads) :]) == {1}


def test_idle_workers_are_served_first():
    assert _free_places({"a": 1, "b": 1, "c": 2}, Counter(a=1, c=3, gone=2)) == ["b", "a", "b", "c"]
