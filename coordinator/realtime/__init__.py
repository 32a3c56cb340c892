"""Control within a step: the circuit battery of Sossan et al. (2016), and the lower layer of Cominesi et al."""
