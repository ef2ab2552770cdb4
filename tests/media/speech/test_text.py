"""What is said for a text, before any sound is made."""

import time

import pytest

from appliance.media.speech.english.spoken import as_spoken
from appliance.media.speech.phonemes import kokoro_phonemes
from appliance.media.speech.sentences import MAX_SENTENCE_LENGTH, Sentences, sentences_of, short_ones_joined

REPLY = """# Today \N{SUN BEHIND CLOUD}

It is **mild**. See [the forecast](https://weather.example/a_(b)) or https://www.news.example/x?y=1.
A line that was
wrapped goes on.

- Take a *coat*
- [x] Lock the `door`

1. Ask Dr. Lee &amp; Sam[1]

```sh
echo "Not this."
```

| Room | Light |
|---|:-:|
| Hall | on |
"""


@pytest.mark.parametrize("step", [1, 2, 3, 7, len(REPLY)])
def test_markdown_becomes_the_same_sentences_however_it_arrives(step):
    sentences = Sentences()
    found = [each for start in range(0, len(REPLY), step) for each in sentences.add(REPLY[start:][:step])]
    assert found + sentences.finish() == [
        "Today",
        "It is mild.",
        "See the forecast or news.example.",
        "A line that was wrapped goes on.",
        "Take a coat",
        "Lock the door",
        "1: Ask Dr. Lee & Sam",
        "Room, Light",
        "Hall, on",
    ]


def test_a_sentence_is_ready_once_the_next_begins():
    assert Sentences().add("The light is on. An") == ["The light is on."]


def test_a_long_sentence_is_cut_at_its_commas_and_loses_nothing():
    text = "and one more thing, " * 50 + "the end."
    pieces = sentences_of(text)
    assert " ".join(pieces) == text
    assert all(len(piece) <= MAX_SENTENCE_LENGTH and piece[-1] in ",." for piece in pieces)


@pytest.mark.parametrize("unit", [".*", "... ", "]("])
def test_no_run_of_marks_takes_long(unit):
    text, started = "Then " + unit * (20_000 // len(unit)), time.process_time()
    sentences = Sentences()
    pieces = [each for start in range(0, len(text), 20) for each in sentences.add(text[start : start + 20])]
    assert (pieces + sentences.finish())[0].startswith("Then")
    assert sentences_of(text)[0].startswith("Then")
    assert time.process_time() - started < 10


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("$4.50, £1 or €0.01", "4 dollars and 50 cents, 1 pound or 1 cent"),
        ("It raised $2.5M.", "It raised 2.5 million dollars."),
        ("21.5°C and -3 °F", "21.5 degrees Celsius and minus 3 degrees Fahrenheit"),
        ("10-15 km/h for 1 h", "10 to 15 kilometers per hour for 1 hour"),
        ("At 7:05 pm, 9:00 or 6 a.m.", "At 7 oh 5 PM, 9 o'clock or 6 AM."),
        ("On 2024-03-09 or Sept. 22", "On March 9th, 20 24 or September 22nd"),
        ("In 1905, 2005 and the 1990s", "In 19 oh 5, 2005 and the 19 nineties"),
        ("It took 30s in the 80s.", "It took 30 seconds in the eighties."),
        ("1500 W", "1500 watts"),
        ("Dr. Lee of St. Louis is at 12 Baker St. She is in.",
         "Doctor Lee of Saint Louis is at 12 Baker Street. She is in."),
        ("Add 1 1/2 tsp (e.g. of salt) now.", "Add 1 and a half teaspoons, for example of salt, now."),
        ("Call 555-123-4567.", "Call 5 5 5, 1 2 3, 4 5 6 7."),
        ("192.168.1.5", "192 dot 168 dot 1 dot 5"),
        ("R2-D2 and COVID-19", "R2-D2 and COVID-19"),
    ],
)  # fmt: skip
def test_english_as_a_person_says_it(written, said):
    assert as_spoken(written) == said


def test_phonemes_are_in_kokoros_alphabet_and_i_is_stressed():
    assert kokoro_phonemes("I know my idea.", "en-US") == "ˌI nˈO mI Idˈiə."  # noqa: RUF001


def test_short_sentences_are_joined_but_not_the_first_or_a_heading():
    short, long = "The door is locked.", "It will rain this afternoon, and again for most of the night."
    assert short_ones_joined([short] * 5) == [short, " ".join([short] * 3), short]
    apart = [short, "Today", short, long, short]
    assert short_ones_joined(apart) == apart
