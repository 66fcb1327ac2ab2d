"""Both clients' own calls, on a cluster in trouble."""

from support.topics import CLIENTS, connect, read_topic, send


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
