"""The functions that users call: check the arguments, open the data, and run a loop."""
