"""Small areas: indicators from a simulated census, and the table that an office publishes."""
