"""The self-contained `report.html`: a shell that knows no job (`page`), and the figures of each job."""
