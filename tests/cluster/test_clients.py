"""Both clients' own calls, on a cluster in trouble."""

from concurrent.futures import ThreadPoolExecutor

from support.topics import CLIENTS, connect, read_topic, send

from spacefluid.connectors import Follower


def test_messages_outlast_a_moved_leader_and_a_killed_broker(cluster, topic):
    cluster.create_topic(topic, [(1, 2, 3)])
    clients = [connect(cluster.address, library) for library in CLIENTS]
    send(clients[0], topic, [None], [b"first"])
    cluster.move_leader(topic, 0, 2)
    send(clients[1], topic, [None], [b"second"])
    cluster.kill(2)
    cluster.wait_for(topic, 0, in_sync={1, 3})
    for client in clients:
        assert [value for *_, value in read_topic(client, topic)] == [b"first", b"second"]


def test_a_frozen_broker_that_is_still_listed_fails_no_check_and_no_follower(cluster, topic):
    def follow(library):
        Follower.from_topics(cluster.address, samples_topic=topic, client=library).close()

    cluster.create_topic(topic)
    # Brokers name a controller at random, so only some of librdkafka's clients are sent to the frozen one.
    clients = [connect(cluster.address, "confluent") for _ in range(20)]
    cluster.freeze(1)
    with ThreadPoolExecutor(len(clients) + len(CLIENTS)) as pool:
        starts = [pool.submit(follow, library) for library in CLIENTS] + [pool.submit(each.check) for each in clients]
    assert [error for start in starts if (error := start.exception())] == []
