"""What the speech benchmark says."""

FIVE_SENTENCES = [
    "The kitchen light is now on.",
    "It will rain this afternoon.",
    "Your first meeting starts at nine.",
    "The front door is locked.",
    "Is there anything else?",
]
PLAIN = [
    "I have turned off the lights in the living room.",
    "Would you like me to lock the garage as well?",
    "The washing machine finished a few minutes ago.",
    "Sorry, I could not find a speaker called bedroom.",
    "Watch out, the oven is still hot!",
    "She read the letter twice before answering it.",
    "Photosynthesis turns sunlight into chemical energy.",
    "The capital of Australia is Canberra, not Sydney.",
    "Whisk the eggs, add the flour, and let the batter rest.",
    "Nobody knows why the old bridge was never finished.",
    "If the train is late, we'll take a taxi instead.",
    "Your parcel should arrive on Wednesday morning.",
    "Once upon a time, a fox lived at the edge of the forest.",
    "Restart the router, then check the cable.",
    "Beethoven wrote nine symphonies and one opera.",
    "Thunderstorms are likely throughout the evening.",
    'He asked, "Who left the window open?"',
    "The rural jury thoroughly enjoyed the theatre.",
    "Yes, that's right.",
    "Regular exercise improves both memory and sleep.",
]
# With the ways in which a listener could rightly write each down.
WRITTEN = {
    "It is **21°C** outside \N{SUN BEHIND CLOUD}": [
        "It is 21 degrees Celsius outside",
        "It is 21°C outside",
    ],
    "That comes to $4.50 in total.": ["That comes to $4.50 in total."],
    "Your alarm is set for 7:30 pm.": ["Your alarm is set for 7:30 pm.", "Your alarm is set for 7.30pm."],
    "Dr. Smith was born in 1984.": ["Dr. Smith was born in 1984."],
    "Expect winds of 10-15 km/h.": [
        "Expect winds of 10 to 15 kilometers per hour.",
        "Expect winds of 10 to 15 km/h.",
        "Expect winds of 10-15 km per hour.",
    ],
    "The battery is at 85%.": ["The battery is at 85%."],
    "## Next steps": ["Next steps"],
    "Open [the manual](https://docs.example/start) first.": ["Open the manual first."],
    "The bill is due on 2025-03-09.": [
        "The bill is due on March 9th, 2025.",
        "The bill is due on 2025-03-09.",
    ],
    "- Add 2 tbsp of *fresh* lemon juice": [
        "Add 2 tablespoons of fresh lemon juice",
        "Add 2 tbsp of fresh lemon juice",
    ],
}
