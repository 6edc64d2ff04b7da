import pytest

from transportcli.results.units import product_text


@pytest.mark.parametrize(
    ("unit", "dose"),
    [
        ("µg/(m² h)", "µg/m²"),
        ("g/(m^2*h)", "g/m²"),
        ("g/(m² d)", "g·h/m²/d"),
        ("CFU/(100 mL)", "(CFU/(100 mL))·h"),
    ],
)
def test_the_time_cancels_in_the_integral_of_a_rate(unit, dose):
    assert product_text(unit, 1, "h", 1) == dose


@pytest.mark.parametrize(
    ("unit", "degree", "length", "space", "product"),
    [
        ("mg/L", 1, "km", 1, "kg/m²"),  # 1 g/m³ times 1000 m
        ("mg/L", 1, "km", 2, "Mg/m"),
        ("mg/L", 1, "km", 3, "Gg"),
        ("µg/L", 1, "km", 1, "g/m²"),
        ("mg/L", 2, "km", 2, "kg²/m^4"),  # 1 g²/m^6 times 1e6 m²
        ("µg/m³", 1, "km", 2, "kg/km"),
        ("mmol/L", 1, "cm", 1, "µmol/cm²"),
        ("mg/L", 1, "ft", 1, "mg·ft/L"),  # No prefix has this factor.
    ],
)
def test_a_concentration_times_a_length(unit, degree, length, space, product):
    assert product_text(unit, degree, length, space) == product
