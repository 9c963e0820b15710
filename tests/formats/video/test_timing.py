from fractions import Fraction

import pytest

from bigenhance._formats.video.timing import exact_rate, plain_timecode, timecodes

NTSC = Fraction(30000, 1001)


@pytest.mark.parametrize(
    ("given", "exact"),
    [(23.976, "24000/1001"), (23.98, "24000/1001"), (29.97, NTSC), (24, 24), (12.5, "25/2")],
)
def test_rounded_rates(given, exact):
    assert exact_rate(given) == Fraction(exact)


@pytest.mark.parametrize(
    ("stored", "rate", "plain"),
    [
        ("01:00:00:45", NTSC, "01:00:00;05"),
        ("01:80:00:05", 24, "01:00:00:05"),
        ("01:00:00:45", 50, "01:00:00:45"),
        ("01:00:00:24", 24, None),
        ("ff:ff:ff:00", 24, None),
    ],
)
def test_flags_among_the_digits(stored, rate, plain):
    assert plain_timecode(stored, Fraction(rate)) == plain


@pytest.mark.parametrize(("rate", "dropped"), [(NTSC, 2), (2 * NTSC, 4)])
def test_drop_frame_leaves_out_the_right_numbers(rate, dropped):
    every = [
        f"{hour:02}:{minute:02}:{second:02};{frame:02}"
        for hour, minutes in ((23, range(48, 60)), (0, range(2)))
        for minute in minutes
        for second in range(60)
        for frame in range(round(rate))
        if second or minute % 10 == 0 or frame >= dropped
    ]
    assert timecodes(every[0], rate, len(every)) == every
