from koopmesh.protocol.spec.spec_file import parse_spec


def test_regions_follow_couplings_either_way_and_reach_follows_their_direction():
    spec = parse_spec(
        {
            "subsystems": {
                n: {"states": [n], "neighbors": list(d)}
                for n, d in zip("abcd", ["", "a", "b", "c"], strict=True)
            }
        }
    )
    assert spec.region("c", 1) == ("b", "c", "d") and spec.boundary("bcd") == ("a",)
    assert spec.upstream("c", 5) == ("a", "b", "c") and spec.downstream("a", 2) == ("a", "b", "c")
