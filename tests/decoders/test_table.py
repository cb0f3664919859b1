import pytest

from sweep_stim.decoders.table import parse_decoder, split_name


@pytest.mark.parametrize(
    ("spelled", "expected"),
    [
        ("sweep", ("sweep", False, {})),
        ("sweep:t_max=true", ("sweep", False, {"t_max": "true"})),  # Which is then refused, and not read as 1.
        ("sweep:discard_on_fail=True", ("sweep", False, {"discard_on_fail": True})),
        ("sweep:discard_on_fail=false:t_max=20", ("sweep", False, {"discard_on_fail": False, "t_max": 20})),
        ("sweep-fused:memory_budget=1e9", ("sweep", True, {"memory_budget": 10**9})),
        (
            "sweep:direction=(1,-1,.5):tie_break=idle",
            ("sweep", False, {"direction": (1, -1, 0.5), "tie_break": "idle"}),
        ),
    ],
)
def test_options_follow_the_name(spelled, expected):
    assert split_name(spelled) == expected


@pytest.mark.parametrize(
    ("spelled", "message"),
    [("sweep:t_max", "name=value"), ("sweep:t_max=2:t_max=3", "twice"), ("sweep:direction=up", "as numbers")],
)
def test_misspelled_options(spelled, message):
    with pytest.raises(ValueError, match=message):
        split_name(spelled)


def test_another_decoders_option_is_refused_unless_it_is_none():
    with pytest.raises(ValueError, match="belief-sweep and local-belief-sweep"):
        parse_decoder("sweep", {"window": 2})
    assert parse_decoder("sweep", {"window": None}) == parse_decoder("sweep", {})
