"""The participant's screen: a process of its own that draws the newest scene."""
