"""How many sources there are, how sure their directions are, and whether the model fits."""
