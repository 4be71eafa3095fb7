"""The final fit of `keplink fit`: every force, radar, and the errors that nights share."""
