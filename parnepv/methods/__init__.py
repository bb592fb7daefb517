"""The iterations. They see a problem through ``Problem`` and ``Evaluation`` alone."""
