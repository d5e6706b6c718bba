"""Monte Carlo ECM for a t on every row: Staudenmayer, Lake and Wand (2008)."""
