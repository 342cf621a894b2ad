"""Each task, once: check, run, report. The command and the Python calls both end here."""
