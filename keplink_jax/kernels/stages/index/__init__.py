"""The index over the Keplerian integrals: its cells, what each arc files there, and the queries."""
