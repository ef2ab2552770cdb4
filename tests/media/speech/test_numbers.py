"""Numbers, as a person would say them."""

import pytest

from appliance.media.speech.english.spoken import as_spoken
from appliance.media.speech.sentences import sentences_of

LARGE = {
    "1 000 000 or 2'500'000 or 3.000.000": "1,000,000 or 2,500,000 or 3,000,000",
    "12\u202f345 votes": "12345 votes",
    "1,25,000 homes": "125,000 homes",
    "5m people, 7B parameters, 10k steps": "5 million people, 7 billion parameters, 10 thousand steps",
    "It sold 1.2M, then 3bn.": "It sold 1.2 million, then 3 billion.",
    "Seat 12B is 5m from the 4K screen.": "Seat 12B is 5 meters from the 4K screen.",
    "10⁶ or 10^-3": "10 to the power of 6 or 10 to the power of minus 3",
    "2.5\u00d710⁸ or 1e-05": "2.5 times 10 to the power of 8 or 1 times 10 to the power of minus 5",
    "10<sup>9</sup>": "10 to the power of 9",
    "$3 Million": "3 Million dollars",
    "10-3=7": "10 minus 3=7",
    "Bake at 350F.": "Bake at 350 degrees Fahrenheit.",
    "x² ± .5": "x squared plus or minus 0.5",
}
TELEPHONES = {
    "Sort code 20-45-67, account 01234567": "Sort code 2 0, 4 5, 6 7, account 0 1 2 3, 4 5 6 7",
    "Card ending 1984, INV-2026-0042": "Card ending 1 9 8 4, INV-2 0 2 6, 0 0 4 2",
    "1-800-FLOWERS": "1, 8 0 0, FLOWERS",
    "Call 555-1234 to book.": "Call 5 5 5, 1 2 3 4 to book.",
    "It is 867-5309.": "It is 8 6 7, 5 3 0 9.",
    "Ring us on 250-2000.": "Ring us on 2 5 0, 2 0 0 0.",
    "+44 20 7946 0958": "plus 4 4, 2 0, 7 9 4 6, 0 9 5 8",
    "+1 (202) 555-0143 ext. 204": "plus 1, 2 0 2, 5 5 5, 0 1 4 3 extension 2 0 4",
    "1-800-555-0199 or 202.555.0143": "1, 8 0 0, 5 5 5, 0 1 9 9 or 2 0 2, 5 5 5, 0 1 4 3",
    "It is 07700 900123.": "It is 0 7 7 0 0, 9 0 0 1 2 3.",
    "Phone: 2025550143": "Phone: 2 0 2, 5 5 5, 0 1 4 3",
    "Dial 911.": "Dial 9 1 1.",
    "Your code is 1984.": "Your code is 1 9 8 4.",
    "Boston, MA 02134": "Boston, MA 0 2 1 3 4",
    "Call 200 customers.": "Call 200 customers.",
    "Use 500-1000, or 256-1024 MB.": "Use 500 to 1000, or 256 to 1024 megabytes.",
    "See pages 998-1012.": "See pages 998 to 1012.",
}
MONEY = {
    "24.5p/kWh and 60.1p a day": "24.5 pence per kilowatt hour and 60.1 pence a day",
    "The bridge cost $5m to build.": "The bridge cost 5 million dollars to build.",
    "£3bn, €2 mn or $1.2T": "3 billion pounds, 2 million euros or 1.2 trillion dollars",
    "$5-10 million or $5m\u2013$8m": "5 to 10 million dollars or 5 million to 8 million dollars",
    "From $2 to $3 billion": "From 2 to 3 billion dollars",
    "US$40, 15 CHF or GBP 1": "40 US dollars, 15 Swiss francs or 1 pound",
    "1.234,56 € or 5€": "1234 euros and 56 cents or 5 euros",
    "-$20, $.99 and 50p": "minus 20 dollars, 99 cents and 50 pence",
    "$1999 or $12/mo": "1999 dollars or 12 dollars per month",
    "a $5 bill": "a 5 dollar bill",
}
DATES = {
    "Due 30/04/26": "Due the 30th of April 26",
    "On 9 Mar 2024": "On the 9th of March 20 24",
    "the 1st of May": "the 1st of May",
    "25/12/2024, 12/25/2024": "the 25th of December 20 24, December 25th, 20 24",
    "On 03/04/2024": "On 3, 4, 20 24",
    "On 03.04.2024": "On the 3rd of April 20 24",
    "Tue, Mar 9-12": "Tuesday, March 9th to 12th",
    "2024-03-09T14:30:00Z": "March 9th, 20 24 at 14 30 UTC",
    "Mon-Fri, 9am-5.30pm": "Monday to Friday, 9 AM to 5 30 PM",
    "08:00 - 17:45:10": "8 o'clock to 17 45 and 10 seconds",
    "At 00:00, 24/7, in 16:9": "At midnight, 24 7, in 16 to 9",
    "It took 1h30m, not 2.5s.": "It took 1 hour 30 minutes, not 2.5 seconds.",
    "Version 1.2.3": "Version 1.2.3",
}
UNITS = {
    "125mg/5ml 2x daily, max 8/day": "125 milligrams per 5 milliliters 2 times daily, max 8 per day",
    "At 180C/350F": "At 180 degrees Celsius or 350 degrees Fahrenheit",
    "1/2 tsp and 2 lbs. of beef": "a half teaspoon and 2 pounds of beef",
    "120/80 mmHg": "120 over 80 millimeters of mercury",
    "3.5m x 4m": "3.5 meters by 4 meters",
    "50 \u03bcg or 50mcg": "50 micrograms or 50 micrograms",
    "5 mg/kg/day": "5 milligrams per kilogram per day",
    "12 µg/m³ and 9.8 m/s²": "12 micrograms per cubic meter and 9.8 meters per second squared",
    "1 ft, 900 sq ft, 5'11\"": "1 foot, 900 square feet, 5 foot 11",
    "a 5 km run with a 2-L bottle": "a 5 kilometer run with a 2 liter bottle",
    "\u22125\xa0℃ at 2000 rpm": "minus 5 degrees Celsius at 2000 revolutions per minute",
    "\x1b[32m75 ㎡\x1b[0m at № 1": "75 square meters at number 1",
    "5 - 10 km, 1st-3rd": "5 to 10 kilometers, 1st to 3rd",
    "1½ tsp, ≤ 80 MB/s": "1 and a half teaspoons, at most 80 megabytes per second",
}


@pytest.mark.parametrize(("written", "said"), (LARGE | TELEPHONES | MONEY | DATES | UNITS).items())
def test_it_is_said_as_a_person_would(written, said):
    assert " ".join(map(as_spoken, sentences_of(written))) == said
