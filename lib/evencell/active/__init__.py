"""Active balancing: charge is moved between cells, not burnt. Only a board that declares such a circuit loads this.

Every cell has one stage, which joins it to its partner: the cell below, or the whole pack.
"""

# A stage's byte in what the front end is told; 0 is off.
GIVE = 1  # from the stage's cell to its partner
TAKE = 2
