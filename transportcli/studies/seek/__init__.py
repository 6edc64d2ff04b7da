"""Design: the value of one parameter at which a result meets a target."""
