"""Where an uncertain orbit may be on the sky: `keplink ephemeris`."""
