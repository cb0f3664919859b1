import sinter

from sweep_stim.collection.ledger import find_collisions


def row(strong_id, decoder="sweep", **metadata):
    return sinter.TaskStats(strong_id=strong_id, decoder=decoder, json_metadata=metadata)


def test_rows_collide_only_if_they_share_decoder_and_metadata_and_differ_in_strong_id():
    first, second = row("a", L=(1, 2), p=0.1), row("b", p=0.1, L=[1, 2])
    others = [row("c", "mwpm", L=(1, 2), p=0.1), row("d", L=3), row("d", L=3)]
    assert find_collisions([first, *others, second, first]) == [[first, second]]
