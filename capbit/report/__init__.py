"""The paper's figures, drawn from a run or from a recording."""
