"""Pages for people: a job's report, and the list of recent jobs."""
