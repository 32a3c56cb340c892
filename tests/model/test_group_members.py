import pytest

from codispatch.model.group_members import refers_to, selects


@pytest.mark.parametrize(
    ("item", "selected"),
    [
        ("garage", ["A1", "B1", "B[2]"]),
        ("garage/B*", ["B1", "B[2]"]),
        ("garage/B[2]", ["B[2]"]),
        ("garage/b1", []),
        ("garage 2/A1", []),
        ("A1", []),
    ],
)
def test_an_item_selects_chargers_by_entry_name_or_pattern(item, selected):
    assert [charger for charger in ("A1", "B1", "B[2]") if selects(item, "garage", charger)] == selected


def test_a_pattern_refers_to_its_entry_without_selecting_all_of_it():
    assert refers_to("garage/*", "garage")
    assert not selects("garage/*", "garage")
    assert not refers_to("garage 2", "garage")
