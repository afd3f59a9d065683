"""The paper's mathematics: the chain, N_i tables, rival schemes and the choice of M and n."""
