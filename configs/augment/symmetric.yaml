# The views of the paper, with a random rx unitary and a random array orientation.
rx_unitary: true
orientation: true
