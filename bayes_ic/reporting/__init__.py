"""The report for a collaborator: one self-contained HTML file."""
