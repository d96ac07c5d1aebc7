"""CDFs by importance sampling with a control variate, and a bound on their error."""
