"""Recording a run, and all that is made from a recording: replay, trends and a health report."""
