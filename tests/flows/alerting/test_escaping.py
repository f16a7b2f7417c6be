import pytest
from hypothesis import given
from hypothesis import strategies as st

from _ivflow.flows.alerting.message import escape_markup


@pytest.mark.parametrize(
    "text",
    [
        "web-1 / 2025-03-02 03:00",
        "cpu_load spans -1,061.5 to 93; usual is 20 (45%)",
        "são_paulo",
        "silent: R&D, km/h, 1.5e-07 at 2025-03-02T03:00:00+01:00. Next",
        "-1.5",
    ],
)
def test_ordinary_text_stays(text):
    assert escape_markup(text) == text


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("@here <!channel> <@U1> <at>a</at> #ops", "＠here ‹!channel› ‹＠U1› ‹at›a‹∕at› ＃ops"),
        ("https://example.com www.1a a@example.org", "https∶∕/example․com www․1a a＠example․org"),
        ("пример.рф example。com example.\u200bcom 192.0.2.1", "пример․рф example․com example․com 192․0.2.1"),
        ("[a](b) <c|d> tel:12 /stop", "［a］(b) ‹c∣d› tel∶12 ∕stop"),
        ("*a* _b_ c__d ~e~ `f` &lt; {{g}}", "∗a∗ ＿b＿ c＿＿d ∼e∼ ˋfˋ ＆lt; ｛{g}}"),
        (":smile: :+1: 1:100:", "∶smile: ∶+1: 1∶100:"),
        ("a\nb\u2028c\u202ed\x1b", "a b cd "),
        ("- a", "− a"),
        ("1. a", "1․ a"),
    ],
)
def test_what_could_act_is_replaced(text, shown):
    assert escape_markup(text) == shown


@given(st.text())
def test_any_text_becomes_one_line(text):
    assert len(f"{escape_markup(text)}.".splitlines()) == 1
