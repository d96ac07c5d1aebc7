"""The places where a log density is evaluated, and the journal of their answers."""
