"""Eclipse decks: their syntax, the arrays that they define, and the grid and rock of those."""
