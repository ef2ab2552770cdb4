"""The clock, a calculator, dates and units."""
