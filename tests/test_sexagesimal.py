import pytest

from jorbit.sexagesimal import sexagesimal_text


@pytest.mark.parametrize(
    ("value", "decimals", "options", "text"),
    [
        (-0.5125, 1, {}, "00 30 45.0"),
        (12.5125, 0, {}, "12 30 45"),
        (12.5125, 2, {"fields": 2}, "12 30.75"),
        (23.9999999, 2, {}, "24 00 00.00"),
        (23.9999999, 2, {"hours": True}, "00 00 00.00"),
    ],
)
def test_fields_decimals_and_carrying(value, decimals, options, text):
    assert sexagesimal_text(value, decimals, **options) == text
