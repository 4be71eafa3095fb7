"""How a body moves and where it is seen: conics, the planets, and the one rule for light time."""
