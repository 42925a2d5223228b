import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skpharmaco.exceptions import DesignError
from skpharmaco.messages import Count, Days, Figure, Label, Message, Persons, Private
from skpharmaco.tables.disclosure import Gate, masked

NAN = np.nan


def test_counts_of_seven_or_fewer_are_masked_and_the_others_rounded_to_five():
    counts = [0, 1, 7, 8, 12, 13, 40, 40]
    shown = Gate(8, 5).counts(counts, persons=[0, 1, 7, 8, 12, 13, 7, NAN])
    assert_array_equal(shown, [0, NAN, NAN, 10, 10, 15, NAN, NAN])
    assert masked(shown, pd.Series(counts)).tolist()[:4] == [0, "masked", "masked", 10]
    assert_array_equal(Gate().counts(counts, None), counts)


def test_no_count_is_rounded_to_zero():
    assert (Gate.read(None, 5), Gate.read(2, 10)) == (Gate(5, 5), Gate(5, 10))
    with pytest.raises(DesignError, match="round_to"):
        Gate.read(8, 2.5)


def test_the_time_in_a_window_of_fixed_length_does_not_give_its_persons():
    persons = np.arange(8, 200)
    years = Gate(8, 5).time(persons * 42 / 365.25, persons)
    assert np.unique(years, return_counts=True)[1][1:-1].min() >= 4
    assert np.abs(years - persons * 42 / 365.25).max() <= 0.25


@pytest.mark.parametrize(
    ("gate", "text"),
    [
        (Gate(), "'A': 1,203 persons, 3 late, 40 events of 2, 17 days, 0.1234 on […]"),
        (Gate(5), "'A': […] persons, […] late, […] events of […], […] days, 0.1200 on […]"),
        (Gate(8, 5), "'A': 1,205 persons, […] late, […] events of […], […] days, 0.1200 on […]"),
    ],
)
def test_a_message_is_shown_by_the_kinds_of_its_fields(gate, text):
    message = Message(
        "{drug!r}: {n} persons, {late} late, {events}, {days} days, {share:.4f} on {day}",
        drug=Label("A"),
        n=Persons(1_203),
        late=Persons(3),
        events=Message("{n} events of {k}", n=Count(40, 2), k=Persons(2)),
        days=Count(17),
        share=Figure(0.1234),
        day=Private("2011-03-04"),
    )
    assert gate.text(message, persons=50) == text
    assert ("0.12" in gate.text(message, persons=2)) != gate.is_on


def test_days_in_a_note_do_not_give_their_persons():
    notes = {Gate(8, 5).text(Message("{n}", n=Days(30 * n, n))) for n in range(843, 848)}
    assert notes == {"25,350"}


@pytest.mark.parametrize("text", ["Whitaker of Copenhagen", ValueError("Whitaker")])
def test_text_that_is_no_message_is_withheld(text):
    assert Gate().text(text) == "[…]"
