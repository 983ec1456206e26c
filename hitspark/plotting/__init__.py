"""The plots that --plot draws."""
