from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hjprox_workers.placement import PLAIN, lay_out, needs_of, shortfall
from hjprox_workers.status import NodeStatus
from hjprox_workers.work import message_size

GPU = needs_of({"GPU": 1})


def cluster(*offers):
    return [NodeStatus(str(k), "", offer) for k, offer in enumerate(offers)]


def test_needs_are_amounts_that_ray_accepts():
    assert needs_of({}) == needs_of({"CPU": 1, "GPU": 0}) == PLAIN
    asked = {"CPU": 0, "GPU": 1.5, "licence": 1e-9}
    assert dict(needs_of(asked)) == {"CPU": 0.01, "GPU": 2, "licence": 1e-4}


def test_a_request_must_fit_one_node():
    nodes = cluster({"CPU": 8}, {"CPU": 2, "GPU": 1})
    assert shortfall(GPU, nodes) is None
    assert "no node meets" in shortfall(needs_of({"CPU": 4, "GPU": 1}), nodes)
    assert "no worker node" in shortfall(PLAIN, cluster({"memory": 1e9}))


def test_workers_follow_the_cpus_and_may_outnumber_them():
    nodes = cluster({}, {"CPU": 2}, {"CPU": 1})
    assert lay_out(nodes, [], None).plain == 3
    crowded = lay_out(nodes, [PLAIN], 16)
    assert (crowded.plain, crowded.room["0"]) == (16, 0)


def test_jobs_of_two_sizes_share_the_cluster():
    layout = lay_out(cluster({"CPU": 2, "GPU": 2}, {"CPU": 2}), [PLAIN, GPU], None)
    assert (layout.pinned, layout.plain, layout.left_out) == ({("0", GPU): 2}, 2, False)
    assert lay_out(cluster({"CPU": 1, "GPU": 1}), [PLAIN, GPU], None).left_out


@pytest.mark.parametrize("needs", [PLAIN, needs_of({"CPU": 0})])
def test_a_small_node_is_not_overloaded_while_a_large_one_has_room(needs):
    layout = lay_out(cluster({"CPU": 8}, {"CPU": 55, "GPU": 1}), [needs], 64)
    assert [layout.room[node] + layout.pinned[node, needs] for node in "01"] == [8, 56]


offers = st.fixed_dictionaries({"CPU": st.integers(0, 8), "GPU": st.integers(0, 2)})
asks = st.fixed_dictionaries({"CPU": st.sampled_from([0.3, 1, 3]), "GPU": st.sampled_from([0, 1])})


@settings(derandomize=True, deadline=None)
@given(st.lists(offers, min_size=1, max_size=4), st.lists(asks), st.none() | st.integers(1, 40))
def test_no_node_is_overdrawn(offered, asked, workers):
    nodes = cluster(*offered)
    layout = lay_out(nodes, sorted(set(map(needs_of, asked))), workers)
    used = Counter({(node, "CPU"): room * layout.plain_cpu for node, room in layout.room.items()})
    for node, needs in layout.pinned.elements():
        used.update({(node, name): amount for name, amount in needs})
    assert all(amount <= offered[int(node)][name] + 1e-4 for (node, name), amount in used.items())
    assert layout.plain + layout.pinned.total() <= (workers or sum(o["CPU"] for o in offered))


@pytest.mark.parametrize(
    ("seconds", "nbytes", "left", "size"),
    [
        pytest.param(None, 80, 400, 1, id="cost unknown"),
        pytest.param(0.2, 80, 400, 1, id="costly"),
        pytest.param(0.02, 80, 400, 5, id="a tenth of a second"),
        pytest.param(0.02, 80, 8, 1, id="shorter at the end"),
        pytest.param(2e-5, 80, 400, 100, id="one trip to each worker"),
        pytest.param(1e-6, 80, 400, 400, id="not worth a second trip"),
        pytest.param(1e-6, 400_000, 400, 2, id="large points"),
    ],
)
def test_messages_are_sized_by_cost(seconds, nbytes, left, size):
    assert message_size(seconds, nbytes, left, total=400, workers=4) == size


def test_steady_points_end_a_batch_in_fewer_messages():
    sizes = [message_size(1 / 64, 8, 16, 400, 4, steady=steady) for steady in (False, True)]
    assert sizes == [2, 4]
