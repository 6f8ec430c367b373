"""What a regression is: its description and its log density. Nothing here moves a chain."""
